//! Tests of config reloading, and of the settings that siblings compare.

use std::collections::BTreeSet;

use super::*;
use crate::config::reload::ReloadPolicy;
use crate::config::shared::SiblingConstraint;

/// A config with a non-default value for every key that siblings compare.
const SHARED: &str = "
policy = 'paper'
alpha = 0.25
window = '90s'
opening = '1.5s'
sibling_delay = '2ms'
origin_delay = '80ms'
query.ignore = ['token', 'expires']
origins = [{prefix = '/live', url = 'https://live.test/out/', origin_delay = '1s'}]
units = [{pattern = '^/(a)/', unit = '$1', first = '0$'}, {pattern = 'b', unit = 'b'}]
";

fn build_tls_config(cert: &str, viewers: bool, admin: bool) -> Option<TlsConfig> {
    Some(TlsConfig { cert: cert.into(), key: "key.pem".into(), viewers, admin })
}

/// Returns the keys in the first bulleted list of the `REFERENCE` section `heading`.
fn list_documented_keys(heading: &str) -> BTreeSet<&'static str> {
    let section = REFERENCE.split("\n## ").find(|section| section.starts_with(heading)).unwrap();
    let list = section.split("\n\n").find(|paragraph| paragraph.starts_with("- ")).unwrap();
    list.split('`').skip(1).step_by(2).map(|key| key.trim_matches(['[', ']'])).collect()
}

#[test]
fn documents_restart_only_keys_in_reference() {
    let restart_only = KEYS.iter().filter(|key| !matches!(key.reload, ReloadPolicy::Reloads));
    assert_eq!(list_documented_keys("Reloading"), restart_only.map(|key| key.name).collect());
}

#[test]
fn documents_cluster_wide_keys_in_reference() {
    let shared = KEYS.iter().filter(|key| !matches!(key.siblings, SiblingConstraint::MayDiffer));
    assert_eq!(list_documented_keys("Keys that siblings"), shared.map(|key| key.name).collect());
}

/// Siblings compare these strings, so their format is part of the protocol.
#[test]
fn encodes_shared_settings_in_released_format() {
    let (defaults, changed) =
        (load_config("").collect_shared_settings(), load_config(SHARED).collect_shared_settings());
    let actual: Vec<_> =
        defaults.iter().map(|(key, text)| (key.as_str(), text.as_str(), &*changed[key])).collect();
    let expected_encodings = [
        ("alpha", "0.4", "0.25"),
        ("opening", "12s", "1s 500ms"),
        ("origin_delay", "measured", "80ms"),
        ("origins", "d88713b16448a358", "11162537c5d11272"),
        ("policy", "adaptive", "paper"),
        ("query.ignore", "2d06800538d394c2", "ec023aca10887b28"),
        ("sibling_delay", "measured", "2ms"),
        ("units", "2d06800538d394c2", "8ffb0266ba3f96ce"),
        ("window", "1m", "1m 30s"),
    ];
    assert_eq!(actual, expected_encodings);
}

#[test]
fn restores_restart_only_keys_and_reports_each_once() {
    let running = load_config("threads = 1");
    let mut new = load_config(
        "listen = ':1'\nadmin_listen = ':2'\nmemory = 1\nthreads = 2\nlog_format = 'json'\n\
         log_level = 'warn'\nnode = 'b'\npolicy = 'paper'\nalpha = 1\nsibling_delay = 1\n\
         origin_delay = 2\nprefetch.concurrency = 1\n\
         http.listen = ':3'\n\
         [limits]\nfills = 1\nfill_memory = '1GB'\nvariants = 1\n\
         report_size = '1MB'\nsibling_timeout = 2",
    );
    new.tls = build_tls_config("cert.pem", true, true);

    assert_eq!(
        new.restore_restart_only_keys(&running).join(" "),
        "listen admin_listen data_dir memory threads log_format log_level node policy \
         alpha sibling_delay origin_delay tls http.listen prefetch.concurrency limits.fills \
         limits.fill_memory limits.variants limits.report_size \
         limits.sibling_timeout"
    );
    assert_eq!(format!("{new:?}"), format!("{running:?}"));
}

#[test]
fn applies_new_values_of_reloadable_keys() {
    let running =
        Config { tls: build_tls_config("old.pem", true, true), ..load_config("data_dir = '/d'") };
    let mut new =
        load_config("data_dir = '/d'\ncapacity = '1GB'\nwindow = 5\nlimits.connections = 9");
    new.tls = build_tls_config("new.pem", true, true);
    let expected = format!("{new:?}");

    assert!(new.restore_restart_only_keys(&running).is_empty());
    assert_eq!(format!("{new:?}"), expected);

    new.tls = build_tls_config("new.pem", true, false);
    assert_eq!((new.restore_restart_only_keys(&running), new.tls), (vec!["tls"], running.tls));
}

#[test]
fn retains_temporary_data_directory_on_reload_without_warning() {
    let (running, mut new) = (load_config("listen = ':0'"), load_config("listen = ':0'"));
    assert!(new.restore_restart_only_keys(&running).is_empty());
    assert_eq!(new.data_dir, running.data_dir);
}

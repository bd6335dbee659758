use std::collections::BTreeMap;
use std::fs;
use std::path::Path;
use std::time::Duration;

use tempfile::TempDir;

use super::keys::KEYS;
use super::*;

mod routes;
mod running;
mod tables;

const ORIGIN: &str = "origin = 'http://origin.test'\n";
const REFERENCE: &str = include_str!("../../../docs/reference/configuration.md");

/// A temporary directory that contains the config file and serves as `HOME`.
struct TempHome(TempDir);

impl TempHome {
    fn new() -> Self {
        Self(TempDir::new().unwrap())
    }

    fn write_file(&self, name: &str, bytes: impl AsRef<[u8]>) -> String {
        let path = self.0.path().join(name);
        fs::write(&path, bytes).unwrap();
        path.to_str().unwrap().to_owned()
    }

    #[track_caller]
    fn assert_load_error(&self, file: impl AsRef<[u8]>, parts: &[&str]) {
        assert_contains_all(&self.load_config(file, &[], &[]).unwrap_err(), parts);
    }

    fn load_config(
        &self,
        file: impl AsRef<[u8]>,
        variables: &[(&str, &str)],
        flags: &[(&'static str, &str)],
    ) -> Result<LoadedConfig, String> {
        let home = [("HOME", self.0.path().to_str().unwrap())];
        let inputs = ConfigInputs {
            flags: flags.iter().map(|&(name, value)| (name, value.to_owned())).collect(),
            variables: home.iter().chain(variables).map(|&(k, v)| (k.into(), v.into())).collect(),
            file: Some(self.write_file("c.toml", file).into()),
        };
        load_settings(&inputs).map_err(|error| error.to_string())
    }
}

fn load_config(file: &str) -> Config {
    TempHome::new().load_config(format!("{ORIGIN}{file}"), &[], &[]).unwrap().config
}

#[track_caller]
fn assert_contains_all(message: &str, parts: &[&str]) {
    for part in parts {
        assert!(message.contains(part), "no {part:?} in: {message}");
    }
}

#[track_caller]
fn assert_config_error(file: &str, parts: &[&str]) {
    TempHome::new().assert_load_error(format!("{ORIGIN}{file}"), parts);
}

#[test]
fn prefers_flags_over_variables_over_config_file() {
    let file = format!("{ORIGIN}capacity = '1GB'\nwindow = 1\nopening = 1\n[limits]\nfills = 1");
    let variables = [
        ("CLOSER_CAPACITY", "2GiB"),
        ("CLOSER_WINDOW", "2s"),
        ("CLOSER_OPENING", ""),
        ("CLOSER_LIMITS_FILLS", "7"),
    ];
    let config =
        TempHome::new().load_config(file, &variables, &[("capacity", "3GB")]).unwrap().config;
    assert_eq!(config.capacity, 3_000_000_000);
    assert_eq!((config.window.as_secs(), config.opening.as_secs()), (2, 1));
    assert_eq!(config.limits.fills, 7);
}

#[test]
fn parses_file_regardless_of_encoding_line_endings_and_case() {
    let text = "Origin = 'HTTP://Origin.test:80/vod/'\r\n\r\nDrain-Timeout = 1.5\r\n\
                POLICY = ' Paper '\r\n[Limits]\r\nfills = 1_000\r\n";
    let utf16 = format!("\u{feff}{text}").encode_utf16().flat_map(u16::to_le_bytes).collect();
    for bytes in [format!("\u{feff}{text}").into_bytes(), utf16, text.replace('\n', "").into()] {
        let config = TempHome::new().load_config(bytes, &[], &[]).unwrap().config;
        assert_eq!(config.origins[0].url.to_string(), "http://origin.test/vod");
        assert_eq!(config.drain_timeout, Duration::from_millis(1500));
        assert_eq!((config.policy, config.limits.fills), (PolicyPreset::Paper, 1000));
    }
}

#[test]
fn reports_all_errors_with_key_and_source() {
    let file = format!("{ORIGIN}capacty = 1");
    let error =
        TempHome::new().load_config(file, &[("CLOSER_WINDOW", "10ms")], &[("capacity", "lots")]);
    let parts = [
        "c.toml, line 2): unknown key; did you mean `capacity`?",
        "window (CLOSER_WINDOW): 10ms is too small; use at least 100ms",
        "capacity (--capacity): \"lots\" is not a size",
    ];
    assert_contains_all(&error.unwrap_err(), &parts);
}

#[test]
fn rejects_invalid_setting_with_key_line_and_hint() {
    for (file, key, hint) in [
        ("capacity = 2GB", "capacity", "in quotes"),
        ("capacity = “2GB”", "capacity", "curly quotes"),
        ("capacity = 1000", "capacity", "at least 64KiB"),
        ("capacity = ['1GB']", "capacity", "remove the brackets"),
        ("data_dir = \"C:\\cache\"", "data_dir", "single quotes"),
        ("data_dir = 'c.toml/store'", "data_dir", "name a directory"),
        ("threads = 0", "threads", "from 1 to 1024"),
        ("alpha = nan", "alpha", "like 0.4"),
        ("policy = 'lru'", "policy", "adaptive, paper"),
        ("listen = 8080", "listen", "127.0.0.1:8080"),
        ("admin_listen = 'localhost:8080'", "admin_listen", "another port"),
        ("admin_listen = ':8080'", "admin_listen", "another port"),
        ("node = \"a\\r\\nb\"", "node", "letters, digits"),
        ("peers = ['a:8080']", "peers", "begin it with http://"),
        ("peers = ['http://a/x']", "peers", "write only http://a"),
        ("peers = ['http://a']", "peers", "CLOSER_CLUSTER_SECRET"),
        ("peer_dns = 'http://a'", "peer_dns", "CLOSER_CLUSTER_SECRET"),
        ("access_log = 'missing/log'", "access_log", "directory that exists"),
        ("tls.cert = 'c.toml'", "tls.cert", "`tls.key`"),
        ("reserve = '2GB'", "reserve", "below capacity"),
        ("sibling_delay = 2\norigin_delay = 2", "sibling_delay", "lower it"),
        ("ca_file = 'c.toml'", "ca_file", "PEM"),
        ("fills = 1", "fills", "under [limits]"),
        ("prefetch = false", "prefetch", "write [prefetch]"),
        ("limits.capacity = 1", "limits.capacity", "above the first [table]"),
        ("ORIGIN = 'http://b'", "origin", "keep one"),
        ("query.ignore = ['utm_*']", "query.ignore", "in full"),
        ("cors.max_age = 1", "cors.max_age", "cors.allow_origins"),
        ("cors = {allow_origins = ['*'], allow_credentials = true}", "cors.allow_c", "list the"),
        ("[[origins]]\nprefix = '/a'", "origins.url", "add it"),
        ("origins = [{prefix = 'a', url = 'http://a'}]", "origins.prefix", "like /live/"),
        ("units = [{patern = 'a'}]", "units.patern", "`pattern`"),
        ("units = [{pattern = '(', unit = 'a'}]", "units.pattern", "write one like"),
        ("units = [{pattern = '(a)', unit = '$1_hd'}]", "units.unit", "${1}_hd"),
        ("units = [{pattern = '(a)', unit = '$2'}]", "units.unit", "no group \"2\""),
    ] {
        assert_config_error(file, &[key, "line 2", hint]);
    }
}

#[test]
fn rejects_oversized_input() {
    assert_config_error(&"#".repeat(1 << 20), &["larger than 1MiB"]);
    assert_config_error(&format!("peers = {}", "[".repeat(100_000)), &["line 2"]);
    assert_config_error(&format!("{}b = 1", "a.".repeat(100_000)), &["c.toml"]);
    let peers: Vec<_> = (0..65).map(|n| format!("http://n{n}")).collect();
    assert_config_error(&format!("peers = {peers:?}"), &["at most 64"]);
    assert_config_error("units = [{pattern = '(a{999}){999}', unit = 'a'}]", &["units.pattern"]);
}

#[test]
fn redacts_secrets_in_errors_and_debug_output() {
    for line in [
        "cluster_secret = 'hunter2'",
        "admin_token = hunter2",
        "origin = 'http://a'\ntls = {cert = 'c.toml', key = '-----BEGIN hunter2'}",
        "[cluster]\nadmin_token = 'hunter2'",
        "origin = 'http://me:hunter2@origin.test'",
        "origin = 'http://me:hunter2/x@origin.test'",
        "origin = 'me:hunter2/x@origin.test'",
        "origin = 'origin.test/?key=hunter2'",
    ] {
        let error = TempHome::new().load_config(line, &[], &[]).unwrap_err();
        assert!(!error.contains("hunter2"), "{error}");
    }
    assert_config_error("cluster_secret = 'x'", &["CLOSER_CLUSTER_SECRET", "cluster_secret_file"]);
    let loaded =
        TempHome::new().load_config(ORIGIN, &[("CLOSER_ADMIN_TOKEN", "hunter2")], &[]).unwrap();
    assert!(!format!("{loaded:?}").contains("hunter2"));
    let token = loaded.config.admin_token.unwrap();
    assert!(token.matches(b"hunter2") && !token.matches(b"hunter") && !token.matches(b"hunter3"));
}

#[test]
fn loads_secret_from_highest_precedence_source() {
    let home = TempHome::new();
    let path = home.write_file("secret", "\u{feff}from-file\r\n");
    let file = format!("{ORIGIN}cluster_secret_file = 'secret'");
    let secret = |variables: &[_], flags: &[_]| {
        let loaded = home.load_config(&file, variables, flags)?;
        Ok::<_, String>(loaded.config.cluster_secret.unwrap().expose_secret().to_owned())
    };
    let variable = ("CLOSER_CLUSTER_SECRET", "from-variable");
    assert_eq!(secret(&[], &[]).unwrap(), "from-file");
    assert_eq!(secret(&[variable], &[]).unwrap(), "from-variable");
    assert_eq!(secret(&[variable], &[("cluster-secret-file", &path)]).unwrap(), "from-file");
    let both = secret(&[variable, ("CLOSER_CLUSTER_SECRET_FILE", &path)], &[]);
    assert_contains_all(&both.unwrap_err(), &["keep one"]);
    home.write_file("secret", "\n");
    assert_contains_all(&secret(&[], &[]).unwrap_err(), &["cluster_secret_file", "is empty"]);
}

#[test]
fn validates_tls_key_against_certificate() {
    let home = TempHome::new();
    let create_cert = || rcgen::generate_simple_self_signed(["node.test".to_owned()]).unwrap();
    let (matching, other) = (create_cert(), create_cert());
    home.write_file("cert.pem", matching.cert.pem());
    let file = format!("{ORIGIN}[tls]\ncert = 'cert.pem'\nkey = 'key.pem'\nadmin = false");
    home.assert_load_error(&file, &["tls.key", "line 4", "cannot read"]);
    home.write_file("key.pem", other.signing_key.serialize_pem());
    home.assert_load_error(&file, &["tls.key", "made together"]);

    home.write_file("key.pem", matching.signing_key.serialize_pem());
    let shared_listener = home.load_config(&file, &[], &[]).unwrap().config;
    assert!(shared_listener.viewers_use_tls() && shared_listener.admin_uses_tls());
    let separate_listeners =
        home.load_config(&file, &[], &[("admin-listen", ":1")]).unwrap().config;
    assert!(separate_listeners.viewers_use_tls() && !separate_listeners.admin_uses_tls());
    let unused = home.load_config(&file, &[("CLOSER_TLS_VIEWERS", "false")], &[]);
    assert_contains_all(&unused.unwrap_err(), &["tls.viewers", "no listener"]);
}

#[test]
fn rejects_corrupt_ca_certificate() {
    let home = TempHome::new();
    let file = format!("{ORIGIN}ca_file = 'ca.pem'");
    let valid_pem = rcgen::generate_simple_self_signed(["ca.test".to_owned()]).unwrap().cert.pem();
    home.write_file("ca.pem", &valid_pem);
    home.load_config(&file, &[], &[]).unwrap();

    let mut lines: Vec<_> = valid_pem.lines().collect();
    lines.remove(2);
    home.write_file("ca.pem", lines.join("\n"));
    home.assert_load_error(&file, &["ca_file", "damaged"]);
}

#[test]
fn skips_path_resolution_for_stdout_access_log() {
    assert_eq!(load_config("access_log = '-'").access_log.unwrap(), Path::new("-"));
}

#[test]
fn sorts_origins_independently_of_declaration_order() {
    let tables =
        ["/b", "/a/", "/a/long"].map(|p| format!("[[origins]]\nprefix='{p}'\nurl='http://x'\n"));
    let origins = load_config(&tables.concat()).origins;
    let prefixes: Vec<_> = origins.iter().map(|origin| &origin.prefix).collect();
    assert_eq!(prefixes, ["/a/long/", "/a/", "/b/", "/"]);
    let reversed = load_config(&tables.iter().rev().cloned().collect::<String>()).origins;
    assert_eq!(format!("{origins:?}"), format!("{reversed:?}"));
    assert_config_error(&tables[0].repeat(2), &["line 6", "already has an origin"]);
}

#[test]
fn normalizes_peer_urls_and_cors_origins() {
    let variables =
        [("CLOSER_PEER", "http://A:80/, http://a http://[::1]:81"), ("CLOSER_CLUSTER_SECRET", "s")];
    let peers = TempHome::new().load_config(ORIGIN, &variables, &[]).unwrap().config.peers;
    assert_eq!(
        peers.iter().map(Endpoint::to_string).collect::<Vec<_>>(),
        ["http://a", "http://[::1]:81"]
    );
    let cors = load_config("cors.allow_origins = 'HTTPS://Site.test:443/'").cors.unwrap();
    assert_eq!(cors.allow_origins, ["https://site.test"]);
}

#[test]
fn derives_default_data_directory_from_listen_port() {
    let home = TempHome::new();
    let load = |variables: &[_], listen| {
        home.load_config(ORIGIN, variables, &[("listen", listen)]).unwrap()
    };
    let named = load(&[], ":81");
    assert_eq!(named.config.data_dir, home.0.path().join(".cache/closer/81"));
    assert_eq!(load(&[("XDG_CACHE_HOME", "/x")], ":82").config.data_dir, Path::new("/x/closer/82"));
    let (first, second) = (load(&[], ":0"), load(&[], ":0"));
    assert_ne!(first.config.data_dir, second.config.data_dir);
    assert!(first.data_dir_is_temporary && !named.data_dir_is_temporary);
    let custom =
        home.load_config(format!("{ORIGIN}data_dir = '~/d'"), &[], &[("listen", ":0")]).unwrap();
    assert_eq!(custom.config.data_dir, home.0.path().join("d"));
    assert!(!custom.data_dir_is_temporary);
}

#[test]
fn warns_on_misspelled_variable_but_not_kubernetes_variables() {
    let variables =
        [("CLOSER_CAPACTY", "1GB"), ("CLOSER_PORT", "tcp://x"), ("CLOSER_SERVICE_HOST", "x")];
    let warnings = TempHome::new().load_config(ORIGIN, &variables, &[]).unwrap().warnings;
    assert_eq!(warnings.len(), 1, "{warnings:?}");
    assert_contains_all(&warnings[0], &["CLOSER_CAPACTY", "CLOSER_CAPACITY"]);
}

#[test]
fn documents_every_key_and_default_in_reference() {
    let route_rows = include_str!("../../../docs/reference/routes.md").lines();
    let route_rows = route_rows.filter(|line| line.starts_with("| `origins."));
    let rows = REFERENCE.lines().filter(|l| l.starts_with("| `")).chain(route_rows);
    let cells = rows.map(|row| row.split('|').map(|cell| cell.trim().trim_matches('`')).collect());
    let mut documented: BTreeMap<&str, &str> = cells.map(|c: Vec<_>| (c[1], c[2])).collect();
    let mut builder = builder::ConfigBuilder::new();
    for spec in KEYS {
        let (key, Some(field)) = (spec.name, spec.field(&mut builder)) else { continue };
        let default = documented.remove(key).unwrap_or_else(|| panic!("{key} has no row"));
        if !["data_dir", "threads"].contains(&key) {
            assert_eq!(default, field.to_display_value().text, "{key}");
        }
    }
    for list in ["origins", "units"] {
        // The error for a key that resembles no field lists every field.
        let error_message =
            TempHome::new().load_config(format!("[[{list}]]\nzzzz = 1"), &[], &[]).unwrap_err();
        let fields = error_message.split_once("use only ").unwrap().1.split(", ");
        for key in fields.map(|field| format!("{list}.{field}")) {
            assert!(documented.remove(&*key).is_some(), "{key} has no row");
        }
    }
    assert!(documented.is_empty(), "these are not keys: {documented:?}");
}

#[test]
fn round_trips_default_values_through_config_file() {
    let home = TempHome::new();
    let defaults = home.load_config(ORIGIN, &[], &[]).unwrap().settings;
    let written = defaults
        .iter()
        .filter(|s| s.value.text != "none" && s.key != "origins" && !s.key.starts_with("tls."));
    let mut file: String = written.map(|s| format!("{} = '{}'\n", s.key, s.value.text)).collect();
    file.push_str("cors.allow_origins = '*'");
    let read = home.load_config(file, &[], &[]).unwrap().settings;
    for (default, read) in defaults.iter().zip(read).filter(|(s, _)| s.key != "cors.allow_origins")
    {
        assert_eq!(default.value, read.value, "{}", default.key);
    }
}

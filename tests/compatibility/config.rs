//! Every released config key keeps its default and its parsing from file, variable and flag.
//!
//! The keys come from the output of the released `closer check`. That output omits most route keys,
//! so those are parsed from the released manual.

use std::fs;
use std::process::Command;

use regex_lite::Regex;
use serde_json::{Map, Value, json};
use tempfile::TempDir;

use crate::builds::{BuildVersion, read_released_file};
use crate::flags;
use crate::harness::{CertificateAuthority, SECRET, capture_stdout};

const SECRET_KEYS: [&str; 2] = ["admin_token", "cluster_secret"];
const TABLE_KEYS: [&str; 2] = ["origins", "units"];
const ORIGIN_URL: &str = "http://127.0.0.1:1";

#[test]
fn preserves_released_defaults() {
    CheckFixture::new().assert_same_settings("", |check| check.args(["--origin", ORIGIN_URL]));
}

#[test]
fn parses_released_keys_from_config_file() {
    let fixture = CheckFixture::new();
    let values = fixture.build_non_default_values(|key| !SECRET_KEYS.contains(&key));
    let lines = values.iter().map(|(key, value)| format!("{key} = {}\n", to_toml(value)));
    let settings = fixture.assert_same_settings(&lines.collect::<String>(), |check| check);
    assert_settings_source(&settings, &values, "closer.toml");
}

#[test]
fn parses_released_keys_from_environment_variables() {
    let fixture = CheckFixture::new();
    // A secret comes either from its own variable or from a file.
    for excluded_keys in [SECRET_KEYS, ["admin_token_file", "cluster_secret_file"]] {
        let values = fixture.build_non_default_values(|key| {
            !TABLE_KEYS.contains(&key) && !excluded_keys.contains(&key)
        });
        let name = |key: &str| format!("CLOSER_{}", key.replace('.', "_").to_uppercase());
        let variables = || values.iter().map(|(key, value)| (name(key), to_text(value)));
        let settings = fixture.assert_same_settings("", |check| check.envs(variables()));
        assert_settings_source(&settings, &values, "CLOSER_");
    }
}

#[test]
fn maps_released_flags_to_same_keys() {
    let fixture = CheckFixture::new();
    let released_flags = flags::parse_help_entries(
        "serve",
        &capture_stdout(&mut BuildVersion::Released.to_command(&["serve", "--help"])),
    );
    let flag = |key: &str| format!("--{}", key.replace("peers", "peer").replace('_', "-"));
    let values = fixture.build_non_default_values(|key| {
        released_flags.contains(&format!("serve {} VALUE", flag(key)))
    });
    let arguments = || values.iter().flat_map(|(key, value)| [flag(key), to_text(value)]);
    let settings = fixture.assert_same_settings("", |check| check.args(arguments()));
    assert_settings_source(&settings, &values, "--");
}

#[test]
fn parses_released_examples_to_same_settings() {
    let fixture = CheckFixture::new();
    let listing = read_released_file("config");
    let names = Vec::from_iter(listing.lines().filter(|name| name.ends_with(".toml")));
    assert!(names.contains(&"routes.toml"), "{listing}");
    let mut examples =
        Vec::from_iter(names.iter().map(|it| read_released_file(&format!("config/{it}"))));
    let recipes = read_released_file("docs/recipes.md");
    let blocks = recipes.split("```toml\n").skip(1).filter_map(|rest| rest.split("```").next());
    examples.extend(blocks.map(String::from));
    assert!(examples.len() > names.len(), "docs/guides/recipes.md has no TOML block");

    for example in examples {
        fixture.assert_same_settings(&example, |check| {
            check.envs(["CLOSER_CLUSTER_SECRET", "AWS_ACCESS_KEY_ID"].map(|name| (name, "value")));
            check.env("AWS_SECRET_ACCESS_KEY", SECRET)
        });
    }
}

#[test]
fn accepts_released_route_keys() {
    let routes = include_str!("routes.toml");
    let key_cell = Regex::new(r"(?m)^\| `(?:origins\.)?([a-z_0-9]+)`[ ,]").unwrap();
    let manual = read_released_file("docs/routes.md") + &read_released_file("docs/access.md");
    // The tables of routes, buckets and `auth` have headings that begin with "key" or `scheme`.
    let tables = manual.split("\n\n").filter(|table| {
        ["| key |", "| key of", "| `scheme`"].iter().any(|heading| table.starts_with(heading))
    });
    let key_tables = String::from_iter(tables.filter(|table| !table.contains("| algorithms |")));
    let keys = Vec::from_iter(key_cell.captures_iter(&key_tables).map(|cell| cell[1].to_owned()));
    assert!(keys.len() >= 30, "{keys:?}");
    for key in keys {
        assert!(routes.contains(&key), "tests/compatibility/routes.toml does not use {key}");
    }

    let fixture = CheckFixture::new();
    for name in ["node.pem", "node.key"] {
        fs::copy(fixture.authority.file_path(name), fixture.home.path().join(name)).unwrap();
    }
    let key_pair = rcgen::KeyPair::generate_for(&rcgen::PKCS_ECDSA_P256_SHA256).unwrap();
    fs::write(fixture.home.path().join("p256.pem"), key_pair.public_key_pem()).unwrap();
    fixture.assert_same_settings(routes, |check| check);
}

/// The working directory of `closer check`, with the files that config keys may name.
struct CheckFixture {
    home: TempDir,
    authority: CertificateAuthority,
}

impl CheckFixture {
    fn new() -> Self {
        let home = TempDir::new().unwrap();
        for (name, content) in [
            ("secret", SECRET),
            ("secret.txt", SECRET),
            ("hex.key", "00112233445566778899aabbccddeeff"),
            ("credentials", "[films]\naws_access_key_id = id\naws_secret_access_key = key\n"),
        ] {
            fs::write(home.path().join(name), content).unwrap();
        }
        Self { home, authority: CertificateAuthority::new("ours") }
    }

    fn read_settings(
        &self,
        build: BuildVersion,
        file: &str,
        adjust: &impl Fn(&mut Command) -> &mut Command,
    ) -> Map<String, Value> {
        fs::write(self.home.path().join("closer.toml"), file).unwrap();
        let mut check = build.to_command(&["check", "closer.toml", "--format", "json"]);
        check.current_dir(self.home.path()).env("HOME", self.home.path());
        let report: Value = serde_json::from_str(&capture_stdout(adjust(&mut check))).unwrap();
        report["settings"].as_object().unwrap().clone()
    }

    /// Asserts that both builds give each released key the same value and source, and returns them.
    #[track_caller]
    fn assert_same_settings(
        &self,
        file: &str,
        adjust: impl Fn(&mut Command) -> &mut Command,
    ) -> Map<String, Value> {
        let [released, current] =
            BuildVersion::BOTH.map(|build| self.read_settings(build, file, &adjust));
        assert!(released.contains_key("limits.fills"), "{released:?}");
        for (key, setting) in &released {
            let current_value = current.get(key).unwrap_or(&Value::Null);
            assert!(
                is_superset(current_value, setting),
                "{key} was {setting}, and is {current_value}"
            );
        }
        released
    }

    /// Returns a non-default value, where possible, for each released key that matches `predicate`.
    fn build_non_default_values(&self, predicate: impl Fn(&str) -> bool) -> Map<String, Value> {
        let defaults = self.read_settings(BuildVersion::Released, "", &|check| {
            check.args(["--origin", ORIGIN_URL])
        });
        let keys = defaults.iter().filter(|(key, _)| predicate(key));
        keys.map(|(key, setting)| {
            (key.clone(), self.choose_non_default_value(key, &setting["value"]))
        })
        .collect()
    }

    fn choose_non_default_value(&self, key: &str, default: &Value) -> Value {
        match (key, default) {
            ("reserve", _) => json!("3MiB"),
            // A configured TLS certificate must be used by at least one listener.
            ("tls.admin", _) => json!(true),
            (_, Value::Bool(default)) => json!(!default),
            (_, Value::Number(default)) => match default.as_u64() {
                Some(count) => json!(count + 1),
                None => json!(default.as_f64().unwrap() * 2.0),
            },
            ("origin" | "peer_dns" | "manifests.public_url", _) => json!("https://localhost:2"),
            ("peers" | "cors.allow_origins", _) => json!(["https://localhost:3"]),
            ("listen", _) => json!("127.0.0.1:4"),
            ("admin_listen", _) => json!("127.0.0.1:5"),
            ("node" | "data_dir" | "access_log", _) => json!("edge-1"),
            ("admin_token" | "cluster_secret", _) => json!(SECRET),
            ("admin_token_file" | "cluster_secret_file", _) => json!("secret"),
            ("ca_file", _) => json!(self.authority.file_path("ca.pem")),
            ("tls.cert", _) => json!(self.authority.file_path("node.pem")),
            ("tls.key", _) => json!(self.authority.file_path("node.key")),
            ("http.listen", _) => json!("127.0.0.1:6"),
            ("http.webroot", _) => json!(self.home.path()),
            ("trusted_proxies", _) => json!(["10.0.0.0/8"]),
            ("log_format" | "access_log_format", _) => json!("json"),
            ("log_level", _) => json!("debug"),
            ("policy", _) => json!("paper"),
            ("sibling_delay", _) => json!("250ms"),
            ("origin_delay", _) => json!("1m"),
            ("query.ignore", _) => json!(["token", "expires"]),
            ("origins", _) => json!([{"prefix": "/live", "url": ORIGIN_URL, "origin_delay": "9s"}]),
            ("units", _) => json!([{"pattern": "^/360/(.+)/", "unit": "$1", "first": "tile-0"}]),
            _ => panic!("this test has no value for {key}"),
        }
    }
}

#[track_caller]
fn assert_settings_source(
    settings: &Map<String, Value>,
    values: &Map<String, Value>,
    source: &str,
) {
    assert!(values.contains_key("capacity"), "{values:?}");
    for key in values.keys() {
        assert!(
            settings[key]["from"].as_str().unwrap().contains(source),
            "{key}: {}",
            settings[key]
        );
    }
}

/// Whether `current` equals `released`, ignoring object fields that only `current` has.
fn is_superset(current: &Value, released: &Value) -> bool {
    match (current, released) {
        (Value::Object(current_value), Value::Object(released_value)) => {
            released_value.iter().all(|(key, expected)| {
                current_value.get(key).is_some_and(|actual| is_superset(actual, expected))
            })
        }
        (Value::Array(current_value), Value::Array(released_value)) => {
            current_value.len() == released_value.len()
                && current_value
                    .iter()
                    .zip(released_value)
                    .all(|(actual, expected)| is_superset(actual, expected))
        }
        _ => current == released,
    }
}

fn to_toml(value: &Value) -> toml::Value {
    toml::Value::try_from(value).unwrap()
}

fn to_text(value: &Value) -> String {
    match value {
        Value::String(text) => text.clone(),
        Value::Array(items) => items.iter().map(to_text).collect::<Vec<_>>().join(","),
        other => other.to_string(),
    }
}

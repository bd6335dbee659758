//! `closer check`.

use std::fs;
use std::path::Path;
use std::process::Output;

use serde_json::{Value, json};
use tempfile::TempDir;

use crate::harness::{Port, TlsCredentials, build_closer_command, capture_failure};

fn run_check_command(file: &Path, arguments: &[&str]) -> Output {
    let mut command = build_closer_command(&["check"]);
    command.env("XDG_CACHE_HOME", env!("CARGO_TARGET_TMPDIR"));
    let secrets = ["CLOSER_CLUSTER_SECRET", "CLOSER_ADMIN_TOKEN", "AWS_SECRET_ACCESS_KEY"];
    command.envs(secrets.map(|name| (name, "not-for-printing"))).env("AWS_ACCESS_KEY_ID", "closer");
    command.arg(file).args(arguments).output().unwrap()
}

fn run_check_on_text(text: &str, arguments: &[&str]) -> Output {
    let directory = TempDir::new().unwrap();
    let file = directory.path().join("closer.toml");
    fs::write(&file, text).unwrap();
    run_check_command(&file, arguments)
}

#[test]
fn accepts_example_configs_without_warnings() {
    let examples = fs::read_dir(Path::new(env!("CARGO_MANIFEST_DIR")).join("config")).unwrap();
    let examples: Vec<_> = examples.map(|entry| entry.unwrap().path()).collect();
    assert!(!examples.is_empty());
    for example in examples {
        let output = run_check_command(&example, &[]);
        // The example's `capacity` may exceed the local disk, which prints a warning.
        let stderr_text = String::from_utf8_lossy(&output.stderr);
        assert!(
            stderr_text.lines().all(|line| line.contains("data_dir can give")),
            "{example:?}: {stderr_text}"
        );
        assert!(output.status.success());
        let table = String::from_utf8(output.stdout).unwrap();
        assert!(table.ends_with("is valid.\n") && !table.contains("not-for-printing"), "{table}");
    }
}

#[test]
fn derives_limits_and_memory_estimate_from_size_or_percent_capacity() {
    let report = |capacity: &str| -> Value {
        let text = format!("origin = 'http://a.test'\ncapacity = '{capacity}'");
        serde_json::from_slice(&run_check_on_text(&text, &["--format", "json"]).stdout).unwrap()
    };
    let value = |report: &Value, key: &str| report["settings"][key]["value"].as_u64().unwrap();
    let disk = rustix::fs::statvfs(env!("CARGO_TARGET_TMPDIR")).unwrap();
    assert!(value(&report("80 %"), "capacity").abs_diff(disk.f_blocks * disk.f_frsize / 5 * 4) < 8);
    for invalid in ["0%", "101%", "%", "NaN%"] {
        assert!(report(invalid)["problems"][0]["message"].as_str().unwrap().contains("80%"));
    }

    let [small, large, oversized] = ["1MB", "10TB", "9000TB"].map(report);
    assert!(value(&large, "limits.tracked_units") > 2_500_000);
    let memory = |report: &Value| report["memory_needed"][0]["memory_bytes"].as_u64().unwrap();
    assert!(memory(&large) > 20 * memory(&small));
    assert_eq!(small["warnings"], json!([]));
    assert!(oversized["warnings"][0].as_str().unwrap().contains("data_dir can give"));
}

#[test]
fn requires_origin_flag_when_config_has_no_origin() {
    let output = run_check_on_text("capacity = '1GiB'", &[]);
    assert!(!output.status.success() && output.stdout.is_empty());
    assert!(String::from_utf8_lossy(&output.stderr).contains("--origin URL"));

    let output =
        run_check_on_text("capacity = '1GiB'", &["--origin", "http://a.test", "--format", "json"]);
    let report: Value = serde_json::from_slice(&output.stdout).unwrap();
    assert_eq!(report["valid"], true);
    assert_eq!(report["settings"]["origin"], json!({"value": "http://a.test", "from": "--origin"}));
    assert_eq!(report["settings"]["capacity"]["value"], 1 << 30);
}

#[test]
fn reports_config_errors_in_stderr_and_json() {
    let output = run_check_on_text("origin = 'http://a.test'\nwindwo = 5", &["--format", "json"]);
    assert_eq!(output.status.code(), Some(1));
    assert!(String::from_utf8_lossy(&output.stderr).contains("did you mean `window`?"));
    let report: Value = serde_json::from_slice(&output.stdout).unwrap();
    assert_eq!(
        (&report["valid"], &report["problems"][0]["key"]),
        (&json!(false), &json!("windwo"))
    );
}

#[test]
fn rejects_invalid_ca_file_with_same_error_in_every_command() {
    let (directory, closed) = (TempDir::new().unwrap(), Port::reserve());
    let [config, roots] = ["closer.toml", "ca.pem"].map(|name| directory.path().join(name));
    let url = format!("https://{}", closed.address());
    fs::write(&config, format!("origin = '{url}'\nlisten = '127.0.0.1:0'")).unwrap();
    let valid_pem = TlsCredentials::issue("ours", "127.0.0.1").authority.pem();
    let mut lines: Vec<_> = valid_pem.lines().collect();
    lines.remove(2);
    let config = config.to_str().unwrap();

    for (content, cause) in [
        (String::new(), "holds no readable certificate; save them as PEM"),
        (lines.join("\n"), "holds a damaged certificate"),
    ] {
        fs::write(&roots, content).unwrap();
        let commands: [&[&str]; 3] =
            [&["check", config], &["serve", "--config", config], &["status", "--node", &url]];
        for arguments in commands {
            let mut command = build_closer_command(arguments);
            command.env("XDG_CACHE_HOME", directory.path()).env("CLOSER_CA_FILE", &roots);
            let stderr_text = capture_failure(&mut command);
            assert!(stderr_text.contains(&format!("{roots:?} {cause}")), "{stderr_text}");
        }
    }
}

#[test]
fn warns_about_unreachable_cluster_listener() {
    let warnings = |text: &str| {
        let output = run_check_on_text(text, &["--origin", "http://a.test"]);
        assert!(output.status.success());
        String::from_utf8(output.stderr).unwrap()
    };
    assert!(warnings("peers = 'http://b.test:8080'").contains("set `listen`"));
    let separate_admin_config =
        "listen = ':8080'\nadmin_listen = ':9090'\npeers = 'http://b.test:8080'";
    assert!(warnings(separate_admin_config).contains("write port 9090"));
    assert_eq!(warnings("peers = ['http://localhost:8081', 'http://[::1]:8082']"), "");
}

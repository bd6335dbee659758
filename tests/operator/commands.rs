//! `closer status`, and behaviour common to all admin commands.

use std::fs;

use crate::build_admin_command;
use crate::harness::*;

#[test]
fn status_reports_node_health_and_config_differences() {
    let origin = Origin::start();
    let setup = Setup::new(&origin.url());
    let cluster =
        Cluster::from_setups(vec![setup.clone(), setup.clone().flag("--opening", "8s"), setup]);
    let body = origin.add_file("/a.jpg", 9000);
    cluster[0].get("/a.jpg").assert_full_body(&body);
    cluster[2].kill();
    cluster.await_membership();
    cluster.replan();

    let text =
        capture_stdout(build_closer_command(&["status"]).env("CLOSER_ADMIN_URL", cluster[0].url()));

    let words = text.split_whitespace().collect::<Vec<_>>().join(" ");
    for expected in ["b up in sync", "c down", "1 on all nodes", "b differs in opening", "down c: "]
    {
        assert!(words.contains(expected), "no {expected:?} in\n{text}");
    }
}

#[test]
fn reads_admin_token_from_variable_or_file_with_bom() {
    const TOKEN: &str = "an-admin-token-for-the-tests";
    let origin = Origin::start();
    let node = Setup::new(&origin.url()).set("admin_token", TOKEN).start();
    let (status, file) = (|| build_admin_command(&node, &["status"]), node.file_path("token"));

    assert!(capture_failure(&mut status()).contains("CLOSER_ADMIN_TOKEN"));
    assert!(capture_failure(status().arg("--token-file").arg(&file)).contains("token\""));
    capture_stdout(status().arg("--ready"));
    capture_stdout(status().env("CLOSER_ADMIN_TOKEN", TOKEN));
    let saved = format!("\u{feff}{TOKEN}\r\n");
    for bytes in [saved.encode_utf16().flat_map(u16::to_le_bytes).collect(), saved.into_bytes()] {
        fs::write(&file, bytes).unwrap();
        capture_stdout(status().env("CLOSER_ADMIN_TOKEN", "older").arg("--token-file").arg(&file));
        capture_stdout(status().env("CLOSER_ADMIN_TOKEN_FILE", &file));
    }
}

#[test]
fn rejects_invalid_node_url_with_hint() {
    let (origin, closed) = (Origin::start(), Port::reserve());
    origin.set_reply("*", Reply::ok(&Body::from_bytes("{}")));
    for (url, hint) in [
        (closed.url(), "--admin-listen"),
        (origin.url(), "--admin-listen"),
        (closed.address().to_string(), "http://"),
        (format!("http://me:hunter2@{}", closed.address()), "password"),
    ] {
        let stderr_text =
            capture_failure(&mut build_closer_command(&["purge", "/a", "--node", &url]));
        assert!(stderr_text.contains(hint) && !stderr_text.contains("hunter2"), "{stderr_text}");
    }
    capture_failure(&mut build_closer_command(&["status", "--ready", "--node", &origin.url()]));
}

#[test]
fn provides_help_examples_and_completions_for_every_command() {
    let help = capture_stdout(&mut build_closer_command(&["--help"]));
    let listed = help.lines().skip_while(|line| *line != "Commands:").skip(1);
    let listed = listed.take_while(|line| !line.is_empty()).filter(|line| !line.starts_with("   "));
    let commands: Vec<_> = listed.filter_map(|line| line.split_whitespace().next()).collect();
    assert!(commands.contains(&"purge"), "{help}");
    let scripts = ["bash", "zsh", "fish"]
        .map(|shell| capture_stdout(&mut build_closer_command(&["completions", shell])));
    for command in commands.into_iter().filter(|command| *command != "help") {
        let help = capture_stdout(&mut build_closer_command(&[command, "--help"]));
        assert!(help.contains(&format!("  closer {command}")), "{help}");
        assert!(scripts.iter().all(|script| script.contains(command)));
    }
    assert!(
        capture_stdout(&mut build_closer_command(&["--version"]))
            .contains(env!("CARGO_PKG_VERSION"))
    );
}

//! Runs commands to completion.

use std::process::{Command, Output};

/// Builds a `closer` command with `args` and an empty environment.
pub fn build_closer_command(args: &[&str]) -> Command {
    let mut command = Command::new(env!("CARGO_BIN_EXE_closer"));
    command.env_clear().args(args);
    command
}

/// Runs `command` and returns its stdout. Fails the test unless it succeeds.
#[track_caller]
pub fn capture_stdout(command: &mut Command) -> String {
    let Output { status, stdout, stderr } = run_command(command);
    assert!(status.success(), "{command:?}: {}", String::from_utf8_lossy(&stderr));
    String::from_utf8(stdout).unwrap()
}

/// Runs `command` and returns its stderr. Fails the test if it succeeds or panics.
#[track_caller]
pub fn capture_failure(command: &mut Command) -> String {
    let Output { status, stdout, stderr } = run_command(command);
    assert!(!status.success(), "{command:?}: {}", String::from_utf8_lossy(&stdout));
    let stderr_text = String::from_utf8(stderr).unwrap();
    assert!(!stderr_text.contains("panicked at"), "{command:?}: {stderr_text}");
    stderr_text
}

#[track_caller]
fn run_command(command: &mut Command) -> Output {
    match command.output() {
        Ok(output) => output,
        Err(error) => panic!("cannot run {command:?}: {error}; .ci/run installs what tests need"),
    }
}

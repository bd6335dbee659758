//! Runs a test in its own network and mount namespaces.

use std::process::Command;

const IN_NAMESPACE_VARIABLE: &str = "TEST_IN_NAMESPACE";

/// Runs the calling test again in a new process, whose only interface is loopback and whose mounts
/// are private. `test_body` runs in that process.
pub fn run_in_namespace(test_body: impl FnOnce()) {
    if std::env::var_os(IN_NAMESPACE_VARIABLE).is_some() {
        println!();
        return test_body();
    }
    let test = std::thread::current().name().expect("the test thread has a name").to_owned();
    let mut command = Command::new("unshare");
    command.args([
        "--map-root-user",
        "--net",
        "--mount",
        "--pid",
        "--fork",
        "--kill-child",
        "--mount-proc",
    ]);
    command.args(["sh", "-c", "PATH=$PATH:/usr/sbin:/sbin ip link set lo up && \"$@\"", "sh"]);
    command.arg(std::env::current_exe().unwrap()).args(["--exact", &test, "--nocapture"]);
    // Directories that contain a mount point can be removed only from outside the namespace.
    let temp_directory = tempfile::tempdir().unwrap();
    command.env("TMPDIR", temp_directory.path());
    let output =
        command.env(IN_NAMESPACE_VARIABLE, "1").output().expect("unshare is not installed");
    let output_text =
        String::from_utf8_lossy(&[output.stdout, output.stderr].concat()).into_owned();
    assert!(output.status.success() && output_text.contains("1 passed"), "{output_text}");
    let is_test_output = |line: &&str| {
        !line.is_empty() && !line.starts_with("test ") && !line.starts_with("running ")
    };
    output_text.lines().filter(is_test_output).for_each(|line| println!("{line}"));
}

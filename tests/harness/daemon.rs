//! An external program that runs in the background during a test.

use std::fs::{self, File};
use std::net::TcpStream;
use std::os::unix::process::CommandExt;
use std::process::{Child, Command, Stdio};

use rustix::process::{Pid, Signal, kill_process_group};
use tempfile::NamedTempFile;

use super::{Port, wait_until};

/// A process group that is killed on drop. Its output is printed if the test is failing.
pub struct DaemonProcess {
    child: Child,
    log: NamedTempFile,
}

impl DaemonProcess {
    /// Spawns `command` in a new process group.
    #[track_caller]
    pub fn spawn(command: &mut Command) -> Self {
        let log = NamedTempFile::new().unwrap();
        let file = || File::options().append(true).open(log.path()).unwrap();
        let child =
            command.stdin(Stdio::null()).stdout(file()).stderr(file()).process_group(0).spawn();
        Self { child: child.unwrap_or_else(|error| panic!("{command:?}: {error}")), log }
    }

    /// Spawns `command`, and waits until it listens on `port`.
    #[track_caller]
    pub fn start(command: &mut Command, port: &Port) -> Self {
        let mut daemon = Self::spawn(command);
        wait_until("the program listens", || {
            assert!(daemon.child.try_wait().unwrap().is_none(), "{command:?} has exited");
            TcpStream::connect(port.address()).is_ok()
        });
        daemon
    }
}

impl Drop for DaemonProcess {
    fn drop(&mut self) {
        kill_process_group(Pid::from_child(&self.child), Signal::KILL).ok();
        self.child.wait().ok();
        if std::thread::panicking() {
            eprintln!(
                "{}",
                String::from_utf8_lossy(&fs::read(self.log.path()).unwrap_or_default())
            );
        }
    }
}

//! A `closer` process whose output a test reads line by line.

use std::io::{BufRead, BufReader};
use std::process::{Child, Stdio};
use std::sync::mpsc::{Receiver, RecvTimeoutError, channel};

use rustix::process::{Pid, Signal, kill_process};
use tempfile::TempDir;

use crate::harness::{Connection, Response, WAIT_TIMEOUT, build_closer_command, get};

pub struct RunningProcess {
    child: Child,
    /// The lines of stdout and stderr together.
    lines: Receiver<String>,
    /// The concatenated output lines read so far.
    pub output: String,
    /// The process's `TMPDIR` and `XDG_CACHE_HOME`.
    temp_dir: TempDir,
}

impl RunningProcess {
    pub fn start(arguments: &[&str]) -> Self {
        let temp_dir = TempDir::new().unwrap();
        let (reader, writer) = std::io::pipe().unwrap();
        let child = build_closer_command(arguments)
            .envs(["TMPDIR", "XDG_CACHE_HOME"].map(|name| (name, temp_dir.path())))
            .stdin(Stdio::null())
            .stdout(writer.try_clone().unwrap())
            .stderr(writer)
            .spawn()
            .unwrap();
        let (sender, lines) = channel();
        let mut read = BufReader::new(reader).lines().map_while(Result::ok);
        std::thread::spawn(move || read.try_for_each(|line| sender.send(line)));
        Self { child, lines, output: String::new(), temp_dir }
    }

    /// Returns the next output line, or `None` once the process has exited.
    pub fn next_line(&mut self) -> Option<String> {
        let line = self.lines.recv_timeout(WAIT_TIMEOUT);
        assert_ne!(
            line,
            Err(RecvTimeoutError::Timeout),
            "timed out waiting for output after:\n{}",
            self.output
        );
        line.ok().inspect(|line| self.output += &format!("{line}\n"))
    }

    /// Reads up to the next line that contains `text`, and returns the rest of that line.
    pub fn read_text_after(&mut self, text: &str) -> String {
        while let Some(line) = self.next_line() {
            if let Some((_, rest)) = line.split_once(text) {
                return rest.trim().to_owned();
            }
        }
        panic!("the process exited without {text:?}:\n{}", self.output);
    }

    pub fn send_signal(&self, signal: Signal) {
        kill_process(Pid::from_child(&self.child), signal).unwrap();
    }

    /// Waits for the process to exit, and returns whether its status is 0.
    pub fn wait_for_success(&mut self) -> bool {
        while self.next_line().is_some() {}
        self.child.wait().unwrap().success()
    }

    /// Returns the number of entries in `directory`, relative to `temp_dir`.
    pub fn count_entries(&self, directory: &str) -> usize {
        self.temp_dir.path().join(directory).read_dir().unwrap().count()
    }
}

impl Drop for RunningProcess {
    fn drop(&mut self) {
        let _ = self.child.kill();
        let _ = self.child.wait();
    }
}

/// Sends a GET for `url` without reading the response.
pub fn send_get(url: &str) -> Connection {
    let (address, path) = url.strip_prefix("http://").unwrap().split_once('/').unwrap();
    let mut connection = Connection::open(address.parse().unwrap()).unwrap();
    connection.write_request(&get(&format!("/{path}"))).unwrap();
    connection
}

/// Fetches `url`, asserts status 200 and returns the response.
#[track_caller]
pub fn fetch_url(url: &str) -> Response {
    let response = send_get(url).receive("GET").unwrap();
    response.assert_status(200);
    response
}

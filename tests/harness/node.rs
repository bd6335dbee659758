//! One `closer serve` process.

use std::fs::{self, File};
use std::net::SocketAddr;
use std::path::PathBuf;
use std::process::{Child, ExitStatus};

use parking_lot::Mutex;
use rustix::process::{Pid, Signal, kill_process};
use tempfile::TempDir;

use super::{
    Connection, Metrics, PlacementReport, Port, Request, Response, StreamingResponse, WAIT_TIMEOUT,
};
use super::{Setup, get, poll_for_value, wait_until};

/// A node, running or not. It is killed on drop, and its log is printed if the test is failing.
pub struct Node {
    setup: Mutex<Setup>,
    process: Mutex<Option<Child>>,
    port: Port,
    home_directory: TempDir,
}

impl Node {
    /// Creates a node for `port` without starting it.
    pub fn new(setup: Setup, port: Port) -> Self {
        Self {
            setup: Mutex::new(setup),
            process: Mutex::default(),
            port,
            home_directory: TempDir::new().unwrap(),
        }
    }

    /// Starts the process with its existing data directory, if any, and waits until it is ready.
    pub fn start(&self) {
        self.spawn();
        self.await_ready();
    }

    /// Starts the process without waiting for readiness.
    pub fn spawn(&self) {
        let mut command =
            self.setup.lock().build_command(self.home_directory.path(), self.address());
        command.stdout(File::create(self.file_path("stdout")).unwrap());
        command
            .stderr(File::options().create(true).append(true).open(self.file_path("log")).unwrap());
        let previous_child = self.process.lock().replace(command.spawn().unwrap());
        assert!(previous_child.is_none(), "the node was started twice");
    }

    /// Waits until `/readyz` returns 200.
    pub fn await_ready(&self) {
        wait_until("the node is ready", || {
            assert!(self.is_running(), "the node exited while starting");
            self.is_ready()
        });
    }

    /// Whether `/readyz` returns 200.
    pub fn is_ready(&self) -> bool {
        let result = Connection::open(self.admin_address())
            .and_then(|mut connection| connection.send(&get("/readyz")));
        result.is_ok_and(|response| response.status == 200)
    }

    /// Applies `change` to the setup, which takes effect at the next start.
    pub fn reconfigure(&self, change: impl FnOnce(Setup) -> Setup) {
        let mut setup = self.setup.lock();
        *setup = change(setup.clone());
    }

    /// Writes `config` to the config file, sends SIGHUP, and returns whether the reload succeeded.
    #[track_caller]
    pub fn reload_with_config(&self, config: &str) -> bool {
        let count = |message: &str| self.read_log().matches(message).count();
        let outcomes = || (count("reloaded the config"), count("cannot reload"));
        let before = outcomes();
        fs::write(self.file_path("closer.toml"), config).unwrap();
        self.send_signal(Signal::HUP);
        wait_until("the reload has ended", || outcomes() != before);
        outcomes().0 > before.0
    }

    /// Whether the process exists, even if stopped by SIGSTOP.
    pub fn is_running(&self) -> bool {
        self.process.lock().as_mut().is_some_and(|child| child.try_wait().unwrap().is_none())
    }

    fn pid(&self) -> Pid {
        Pid::from_child(self.process.lock().as_ref().expect("the node is not running"))
    }

    /// Sends `signal` to the process.
    pub fn send_signal(&self, signal: Signal) {
        assert!(self.is_running(), "the node has exited");
        kill_process(self.pid(), signal).unwrap();
    }

    /// Sends SIGKILL and waits for the process to exit.
    pub fn kill(&self) {
        if let Some(mut child) = self.process.lock().take() {
            child.kill().ok();
            child.wait().ok();
        }
    }

    /// Sends SIGTERM, and fails the test unless the process exits with status 0.
    #[track_caller]
    pub fn stop(&self) {
        self.send_signal(Signal::TERM);
        assert!(self.await_exit().success());
    }

    /// Waits up to `WAIT_TIMEOUT` for the process to exit, and returns its status.
    #[track_caller]
    pub fn await_exit(&self) -> ExitStatus {
        let status =
            poll_for_value(WAIT_TIMEOUT, || self.process.lock().as_mut()?.try_wait().unwrap());
        self.kill();
        status.expect("the node did not exit")
    }

    /// Returns the node name, from `--node`.
    pub fn name(&self) -> String {
        self.setup.lock().get_flag("--node").unwrap()
    }

    /// The listen address.
    pub fn address(&self) -> SocketAddr {
        self.port.address()
    }

    /// The address of the metrics, admin and sibling routes.
    fn admin_address(&self) -> SocketAddr {
        let address = self.setup.lock().get_flag("--admin-listen");
        address.map_or(self.address(), |address| address.parse().unwrap())
    }

    /// The base URL, with no trailing slash.
    pub fn url(&self) -> String {
        self.port.url()
    }

    /// The path of `name` in the node's working directory, which is also its `HOME`.
    pub fn file_path(&self, name: &str) -> PathBuf {
        self.home_directory.path().join(name)
    }

    /// The data directory.
    pub fn data_dir(&self) -> PathBuf {
        self.file_path("data")
    }

    /// The file that records the data directory's format version.
    pub fn format_file_path(&self) -> PathBuf {
        self.data_dir().join("format")
    }

    /// All files in the data directory except the format file.
    pub fn list_stored_files(&self) -> Vec<PathBuf> {
        let paths = super::disk::list_files(&self.data_dir()).into_iter().map(|(path, _)| path);
        paths.filter(|path| *path != self.format_file_path()).collect()
    }

    /// The standard error output of all runs of this node.
    pub fn read_log(&self) -> String {
        String::from_utf8_lossy(&fs::read(self.file_path("log")).unwrap_or_default()).into_owned()
    }

    /// Opens a connection to the node.
    #[track_caller]
    pub fn connect(&self) -> Connection {
        Connection::open(self.address()).expect("cannot connect to the node")
    }

    /// Sends a GET for `target` on a new connection.
    #[track_caller]
    pub fn get(&self, target: &str) -> Response {
        self.send(&get(target))
    }

    /// Sends `request` on a new connection, and reads the response.
    #[track_caller]
    pub fn send(&self, request: &Request) -> Response {
        match self.connect().send(request) {
            Ok(response) => response,
            Err(error) => panic!("no response to {} {}: {error}", request.method, request.target),
        }
    }

    /// Sends `request` on a new connection, without reading the response.
    pub fn write_request(&self, request: &Request) -> Connection {
        let mut connection = self.connect();
        connection.write_request(request).unwrap();
        connection
    }

    /// Sends the GET `request` and reads only the head of the response.
    #[track_caller]
    pub fn begin_transfer(&self, request: &Request) -> StreamingResponse {
        self.write_request(request).into_transfer().expect("no response")
    }

    /// Scrapes `/metrics`.
    #[track_caller]
    pub fn scrape_metrics(&self) -> Metrics {
        let response = Connection::open(self.admin_address()).unwrap().send(&get("/metrics"));
        Metrics(response.expect("no response").assert_status(200).text())
    }

    /// Scrapes `/metrics` and sums the series that match `selector`; see [`Metrics::sum_series`].
    #[track_caller]
    pub fn get_metric(&self, selector: &str) -> f64 {
        self.scrape_metrics().sum_series(selector)
    }

    /// Waits until the metric `selector` equals `expected`. A node may update its counters after it
    /// sends the last byte of a response.
    #[track_caller]
    pub fn await_metric(&self, selector: &str, expected: u64) {
        let mut actual = f64::NAN;
        poll_for_value(WAIT_TIMEOUT, || {
            actual = self.get_metric(selector);
            (actual == expected as f64).then_some(())
        });
        assert_eq!(actual, expected as f64, "{selector} on {}", self.name());
    }

    /// Waits until no fill is in flight. The client receives a fill's last byte before the body is
    /// stored and, if it is a manifest, parsed.
    #[track_caller]
    pub fn await_fills(&self) {
        self.await_metric("closer_fills", 0);
    }

    /// Closes the cluster's planning window, and waits for the new plan but not for its moves.
    #[track_caller]
    pub fn close_window(&self) {
        self.send(&Request::new("POST", "/admin/replan")).assert_status(200);
    }

    /// Reads `field` of `/proc/PID/status`, such as `VmHWM`, in bytes.
    pub fn read_memory_bytes(&self, field: &str) -> u64 {
        let status =
            fs::read_to_string(format!("/proc/{}/status", self.pid().as_raw_pid())).unwrap();
        let line = status.lines().find_map(|line| line.strip_prefix(field)).unwrap();
        line.split_whitespace().nth(1).unwrap().parse::<u64>().unwrap() * 1024
    }

    /// Reads every page of `/admin/placement`.
    pub fn get_placement(&self) -> PlacementReport {
        const PAGE_SIZE: usize = 100;
        let page = |offset: usize| -> PlacementReport {
            let response = self.get(&format!("/admin/placement?offset={offset}&limit={PAGE_SIZE}"));
            serde_json::from_slice(&response.assert_status(200).body).unwrap()
        };
        let mut placement = page(0);
        for offset in (PAGE_SIZE..).step_by(PAGE_SIZE) {
            if placement.units.len() < offset {
                break;
            }
            placement.units.extend(page(offset).units);
        }
        placement
    }
}

impl Drop for Node {
    fn drop(&mut self) {
        self.kill();
        let log = self.read_log();
        let panicked = log.contains("panicked at");
        if std::thread::panicking() || panicked {
            let lines: Vec<&str> = log.lines().collect();
            let tail = lines[lines.len().saturating_sub(60)..].join("\n");
            eprintln!("---- log of node {} ----\n{tail}", self.name());
        }
        // A panic in one task does not end the process, so it may not have failed any request.
        assert!(!panicked || std::thread::panicking(), "node {} panicked", self.name());
    }
}

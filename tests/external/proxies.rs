//! Integration with haproxy as the load balancer, and nginx and ffmpeg as the origin.

use std::fs;
use std::net::Ipv4Addr;
use std::os::unix::fs::PermissionsExt;
use std::path::Path;
use std::process::Command;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::SeqCst};
use std::time::{Duration, SystemTime};

use crate::harness::*;

/// A loopback address that is not in `trusted_proxies`.
const VIEWER_ADDRESS: Ipv4Addr = Ipv4Addr::new(127, 0, 0, 77);

#[test]
fn logs_and_forwards_client_address_from_haproxy() {
    let origin = Origin::start();
    origin.serve_all_paths(1000);
    let route = format!("[[origins]]\nurl = '{}'\nforwarded_headers = true", origin.url());
    let config = format!("trusted_proxies = ['127.0.0.1']\naccess_log = 'access.log'\n{route}");
    let node = Setup::new("").config(&config).start();
    let proxy_modes = [
        ("tcp", "send-proxy"),
        ("tcp", "send-proxy-v2"),
        ("http", "send-proxy-v2"),
        ("http\n option forwardfor", ""),
    ];
    for (number, (mode, option)) in proxy_modes.into_iter().enumerate() {
        let (proxy_port, file) = (Port::reserve(), node.file_path("haproxy.cfg"));
        let timeouts = "timeout connect 20s\n timeout client 20s\n timeout server 20s";
        let (bind, server) = (proxy_port.address(), node.address());
        let config = format!(
            "listen front\n mode {mode}\n {timeouts}\n bind {bind}\n server a {server} {option}\n"
        );
        fs::write(&file, format!("global\n maxconn 64\n{config}")).unwrap();
        let _haproxy = DaemonProcess::start(
            Command::new("/usr/sbin/haproxy").args(["-db", "-f"]).arg(file),
            &proxy_port,
        );

        let path = format!("/{number}.ts");
        let mut viewer =
            Connection::open_from_ip(VIEWER_ADDRESS.into(), proxy_port.address()).unwrap();
        viewer.send(&get(&path).header("X-Forwarded-For", "192.0.2.1")).unwrap().assert_status(200);
        let forwarded_for = origin.get_exchanges(&path)[0].request.headers.get("X-Forwarded-For");
        assert_eq!(forwarded_for, Some(VIEWER_ADDRESS.to_string()), "{mode} {option}");
        wait_until("the viewer is in the log", || {
            let log = fs::read_to_string(node.file_path("access.log")).unwrap();
            log.lines()
                .any(|line| line.starts_with(&format!("{VIEWER_ADDRESS} ")) && line.contains(&path))
        });
    }
}

/// Builds a command that runs `program` as `nobody` in `directory`. Requires root or `sudo`.
fn build_command_as_other_user(program: &str, directory: &Path) -> Command {
    fs::set_permissions(directory, fs::Permissions::from_mode(0o777)).unwrap();
    let mut command = Command::new("env");
    if !rustix::process::geteuid().is_root() {
        command.args(["sudo", "--non-interactive"]);
    }
    command.args(["setpriv", "--reuid=65534", "--regid=65534", "--clear-groups"]);
    // The test may lack permission to kill the program, so `timeout` bounds its lifetime.
    command.args(["timeout", "--foreground", "60", program]).current_dir(directory);
    command
}

/// Starts nginx and haproxy as another user. They add no header, so only the socket's owner
/// distinguishes their requests from the local user's.
fn start_transparent_proxies(directory: &Path, node: &Node) -> [(DaemonProcess, Port); 3] {
    let [nginx_port, http_port, tcp_port] = [(); 3].map(|()| Port::reserve());
    let temp_paths = ["client_body", "proxy", "fastcgi", "uwsgi", "scgi"]
        .map(|name| format!("{name}_temp_path tmp;"))
        .concat();
    let (listen, upstream) = (nginx_port.address(), node.url());
    let config = format!(
        "daemon off; master_process off; pid nginx.pid; events {{}} \
         http {{ access_log off; {temp_paths} server {{ listen {listen}; \
         location / {{ proxy_pass {upstream}; proxy_http_version 1.1; }} }} }}"
    );
    fs::write(directory.join("nginx.conf"), config).unwrap();
    let mut nginx = build_command_as_other_user("/usr/sbin/nginx", directory);
    nginx.args(["-e", "stderr", "-c", "nginx.conf", "-p"]).arg(directory);
    let start_haproxy = |mode: &str, port: Port| {
        let (bind, server) = (port.address(), node.address());
        let config = format!(
            "global\n maxconn 64\nlisten front\n mode {mode}\n timeout connect 20s\n \
             timeout client 20s\n timeout server 20s\n bind {bind}\n server a {server}\n"
        );
        fs::write(directory.join(mode), config).unwrap();
        let mut haproxy = build_command_as_other_user("/usr/sbin/haproxy", directory);
        (DaemonProcess::start(haproxy.args(["-db", "-f", mode]), &port), port)
    };
    [
        (DaemonProcess::start(&mut nginx, &nginx_port), nginx_port),
        start_haproxy("http", http_port),
        start_haproxy("tcp", tcp_port),
    ]
}

#[test]
fn denies_admin_requests_through_proxy_of_other_user() {
    for node_count in [1, 2] {
        let (origin, directory) = (Origin::start(), tempfile::tempdir().unwrap());
        let cluster = Cluster::start(node_count, &Setup::new(&origin.url()));
        let (node, body) = (&cluster[0], origin.add_file("/a.m4s", 9000));
        let purge = Request::new("POST", "/admin/purge?prefix=/");

        for (_proxy, port) in start_transparent_proxies(directory.path(), node) {
            let send = |request: &Request| {
                Connection::open(port.address()).unwrap().send(request).unwrap()
            };
            send(&get("/a.m4s")).assert_full_body(&body);
            cluster.await_fills();
            for request in [&get("/admin/titles"), &get("/admin/tail"), &purge] {
                let message = send(request).assert_status(403).text();
                assert!(message.contains("not from the user that runs the node"), "{message}");
            }
            send(&get("/a.m4s")).assert_full_body(&body);
        }
        origin.assert_request_count("/a.m4s", 1);

        capture_stdout(&mut build_closer_command(&["status", "--node", &node.url()]));
        node.send(&purge).assert_status(200);
        node.get("/a.m4s").assert_source(Source::Origin);
    }
}

#[test]
fn accepts_admin_token_through_proxy_of_other_user() {
    const TOKEN: &str = "an-admin-token-for-the-tests";
    let (origin, directory) = (Origin::start(), tempfile::tempdir().unwrap());
    let node = Setup::new(&origin.url()).set("admin_token", TOKEN).start();
    for (_proxy, port) in start_transparent_proxies(directory.path(), &node) {
        let mut purge = build_closer_command(&["purge", "--prefix", "/", "--node", &port.url()]);
        assert!(capture_failure(&mut purge).contains("CLOSER_ADMIN_TOKEN"));
        capture_stdout(purge.env("CLOSER_ADMIN_TOKEN", TOKEN));
    }
}

/// Starts nginx, serving the directory `site` in `home`.
fn start_nginx(home: &Path, port: &Port, options: &str) -> DaemonProcess {
    let paths = ["client_body", "proxy", "fastcgi", "uwsgi", "scgi"]
        .map(|it| format!("{it}_temp_path tmp;"));
    let server = format!("server {{ listen {}; root site; {options} }}", port.address());
    let http = format!("http {{ access_log access.log; {} {server} }}", paths.concat());
    let config = format!("daemon off; master_process off; pid nginx.pid; events {{}} {http}");
    fs::write(home.join("nginx.conf"), config).unwrap();
    let mut nginx = Command::new("/usr/sbin/nginx");
    DaemonProcess::start(nginx.args(["-e", "stderr", "-c", "nginx.conf", "-p"]).arg(home), port)
}

#[test]
fn fails_over_to_backup_nginx_under_load_without_errors() {
    const BODY_BYTES: u64 = 300_000;
    let (body, ports) =
        (Body::from_seed("segment", BODY_BYTES), [Port::reserve(), Port::reserve()]);
    let homes = [(); 2].map(|()| tempfile::tempdir().unwrap());
    // nginx derives ETags from modification times, so the two servers' ETags differ.
    let [first, _backup] = [0, 1].map(|index| {
        let file = homes[index].path().join("site/1.ts");
        fs::create_dir(file.parent().unwrap()).unwrap();
        fs::write(&file, body.to_vec()).unwrap();
        let date = SystemTime::now() - Duration::from_secs(1000 + index as u64);
        fs::File::open(&file).unwrap().set_modified(date).unwrap();
        start_nginx(homes[index].path(), &ports[index], "limit_rate 1m;")
    });
    let config =
        format!("[[origins]]\nurl = '{}'\nbackups = ['{}']", ports[0].url(), ports[1].url());
    let cluster = Cluster::start(3, &Setup::new("").config(&config));

    let count_requests = |index: usize| {
        fs::read_to_string(homes[index].path().join("access.log")).unwrap().lines().count()
    };
    let (first, request_count, is_finished) =
        (parking_lot::Mutex::new(Some(first)), AtomicU64::new(0), AtomicBool::new(false));
    run_in_parallel(25, |viewer| {
        if viewer == 0 {
            let _finish_guard = SetFlagOnDrop(&is_finished);
            wait_until("the first server is busy", || count_requests(0) >= 60);
            assert_eq!(count_requests(1), 0);
            first.lock().take();
            wait_until("the backup has taken over", || count_requests(1) >= 100);
        }
        while !is_finished.load(SeqCst) {
            // Two viewers request each URL, so some are collapsed onto a fill that is truncated.
            cluster[viewer % 3]
                .get(&format!("/1.ts?{}", request_count.fetch_add(1, SeqCst) / 2))
                .assert_full_body(&body);
        }
    });
    println!("{} requests, none failed", request_count.into_inner());
}

#[test]
fn serves_ffmpeg_live_stream_across_origin_failover() {
    let (home, ports) = (tempfile::tempdir().unwrap(), [Port::reserve(), Port::reserve()]);
    let site = home.path().join("site");
    fs::create_dir(&site).unwrap();
    let options = "-v error -re -t 60 -f lavfi -i testsrc2=size=160x90:rate=10 -c:v libx264 -preset ultrafast \
                   -g 10 -f hls -hls_time 1 -hls_list_size 30 -hls_flags temp_file live.m3u8";
    let _ffmpeg = DaemonProcess::spawn(
        Command::new("ffmpeg").current_dir(&site).args(options.split_whitespace()),
    );
    let [first, _backup] = ports.each_ref().map(|port| start_nginx(home.path(), port, ""));
    let config = load_recipe("A live packager", &ports[0].url())
        .replace("https://backup.example.com", &ports[1].url());
    let cluster = Cluster::start(2, &Setup::new("").config(&config));

    let mut first = Some(first);
    for name in (0..5).map(|number| format!("live{number}.ts")) {
        // A segment that is requested before it exists must still be served later.
        cluster[0].get(&format!("/{name}"));
        for node in cluster.iter() {
            wait_until("the playlist has the segment", || {
                node.get("/live.m3u8").text().contains(&name)
            });
            let body = Body::from_bytes(fs::read(site.join(&name)).unwrap());
            wait_until("the segment is served", || {
                node.get(&format!("/{name}")).is_full_body(&body)
            });
        }
        first.take_if(|_| name == "live2.ts");
    }
    let log = fs::read_to_string(home.path().join("access.log")).unwrap();
    assert_eq!(log.matches(".ts HTTP/1.1\" 200").count(), 5, "{log}");
}

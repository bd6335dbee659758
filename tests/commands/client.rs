//! The destinations to which admin commands send requests and the admin token.

use std::io::ErrorKind;
use std::net::TcpListener;
use std::process::Command;

use tempfile::NamedTempFile;

use crate::harness::*;

const TOKEN: &str = "an-admin-token-for-the-tests";
const ADMIN_COMMANDS: [&[&str]; 5] =
    [&["status"], &["explain", "/a"], &["purge", "/a"], &["warm", "/a"], &["drain"]];
const PROXY_VARIABLES: [&str; 9] = [
    "HTTP_PROXY",
    "http_proxy",
    "Http_Proxy",
    "HTTPS_PROXY",
    "https_proxy",
    "Https_Proxy",
    "ALL_PROXY",
    "all_proxy",
    "All_Proxy",
];

fn build_admin_command(arguments: &[&str], node: &Origin) -> Command {
    let mut command = build_closer_command(arguments);
    command.args(["--node", &node.url()]).env("CLOSER_ADMIN_TOKEN", TOKEN);
    command
}

#[test]
fn ignores_proxy_environment_variables() {
    let proxy = TcpListener::bind("127.0.0.1:0").unwrap();
    proxy.set_nonblocking(true).unwrap();
    let proxy_url = format!("http://{}", proxy.local_addr().unwrap());
    let (tls_server, authority) = Origin::start_tls("127.0.0.1");
    let roots = NamedTempFile::new().unwrap();
    std::fs::write(&roots, authority).unwrap();

    for server in [Origin::start(), tls_server] {
        server.set_reply("*", Reply::with_status(418));
        for variable in PROXY_VARIABLES {
            let commands = ADMIN_COMMANDS.map(|arguments| build_admin_command(arguments, &server));
            for mut command in
                commands.into_iter().chain([build_closer_command(&["inspect", &server.url()])])
            {
                command.env(variable, &proxy_url).env("SSL_CERT_FILE", roots.path());
                let stderr_text = capture_failure(&mut command);
                let connection = proxy.accept().map(drop).map_err(|error| error.kind());
                assert_eq!(connection, Err(ErrorKind::WouldBlock), "{command:?}");
                assert!(stderr_text.contains("answered 418"), "{command:?}: {stderr_text}");
            }
        }
    }
}

#[test]
fn does_not_forward_admin_token_on_redirect() {
    let (node, redirect_target) = (Origin::start(), Origin::start());
    for status in [301, 302, 303, 307, 308] {
        for location in [redirect_target.url(), "/moved".to_owned()] {
            let redirect = Reply::with_status(status).header("Location", location);
            node.set_handler("*", move |request| match request.headers.contains("Authorization") {
                true => redirect.clone(),
                false => {
                    Reply::with_status(401).header("WWW-Authenticate", "Basic realm=\"closer\"")
                }
            });
            for arguments in ADMIN_COMMANDS {
                let stderr_text = capture_failure(&mut build_admin_command(arguments, &node));
                assert!(stderr_text.contains(&format!("answered {status}")), "{stderr_text}");
                let exchanges = node.take_log();
                assert_eq!(exchanges.len(), 2, "{exchanges:?}");
                let sent = exchanges[1].request.headers.get("Authorization");
                assert_eq!(sent, Some(format!("Bearer {TOKEN}")));
            }
        }
    }
    redirect_target.assert_no_requests();
}

#[test]
fn omits_admin_token_without_closer_auth_challenge() {
    let origin = Origin::start();
    let other_challenge =
        Reply::with_status(401).header("WWW-Authenticate", "Basic realm=\"videos\"");
    for reply in [Reply::with_status(404), Reply::ok(&Body::from_bytes("{}")), other_challenge] {
        origin.set_reply("*", reply);
        for arguments in ADMIN_COMMANDS {
            assert!(
                capture_failure(&mut build_admin_command(arguments, &origin))
                    .contains("--admin-listen")
            );
            let exchanges = origin.take_log();
            assert!(!exchanges.is_empty());
            assert!(exchanges.iter().all(|it| !it.request.headers.contains("Authorization")));
        }
    }
}

#[test]
fn rejects_truncated_or_oversized_response() {
    let node = Origin::start();
    let large = Reply::ok(&Body::from_seed("large", 16 * MIB + 1));
    for (reply, cause) in
        [(large.clone().aborted_at(10), "response body"), (large, "larger than 16MiB")]
    {
        node.set_reply("*", reply);
        let stderr_text = capture_failure(&mut build_admin_command(&["status"], &node));
        assert!(stderr_text.contains(cause), "{stderr_text}");
    }
}

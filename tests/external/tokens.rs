//! Tokens signed by other programs, and `secure_link` URLs compared with nginx.

use std::collections::BTreeMap;
use std::fs;
use std::path::Path;
use std::process::Command;
use std::time::{SystemTime, UNIX_EPOCH};

use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;
use md5::{Digest, Md5};
use serde::Deserialize;

use crate::harness::*;

const PROJECT_ROOT: &str = env!("CARGO_MANIFEST_DIR");

/// A route and its test requests, as `tokens/sign.py` prints them.
#[derive(Deserialize)]
struct SignedRoute {
    name: String,
    auth: BTreeMap<String, String>,
    admitted: Vec<SignedRequest>,
    refused: Vec<SignedRequest>,
}

#[derive(Debug, Deserialize)]
struct SignedRequest {
    target: String,
    headers: BTreeMap<String, String>,
}

impl SignedRequest {
    fn to_request(&self) -> Request {
        self.headers.iter().fold(get(&self.target), |get, (name, value)| get.header(name, value))
    }
}

fn format_route_config(origin: &Origin, name: &str, auth: &BTreeMap<String, String>) -> String {
    let auth: String =
        auth.iter().map(|(key, value)| format!("auth.{key} = '{value}'\n")).collect();
    format!("[[origins]]\nprefix = '/{name}/'\nurl = '{}/{name}/'\n{auth}", origin.url())
}

#[test]
fn accepts_pyjwt_edgeauth_botocore_tokens_and_rejects_tampered_ones() {
    let (origin, port, keys) = (Origin::start(), Port::reserve(), tempfile::tempdir().unwrap());
    let mut sign = Command::new(format!("{PROJECT_ROOT}/target/venv/bin/python"));
    sign.arg(format!("{PROJECT_ROOT}/tests/external/tokens/sign.py"))
        .arg(keys.path())
        .arg(port.url());
    let routes: Vec<SignedRoute> = serde_json::from_str(&capture_stdout(&mut sign)).unwrap();
    let config: String =
        routes.iter().map(|it| format_route_config(&origin, &it.name, &it.auth)).collect();
    let node = Node::new(Setup::new("").config(&config), port);
    node.start();

    let mut connection = node.connect();
    let mut send = |signed: &SignedRequest| connection.send(&signed.to_request()).unwrap();
    for SignedRoute { admitted, refused, .. } in &routes {
        let path = admitted[0].to_request().path().to_owned();
        let body = origin.add_file(&path, 1000);
        assert!(matches!(send(&refused[0]).status, 401 | 403));
        origin.assert_request_count(&path, 0);
        send(&admitted[0]).assert_full_body(&body);
        node.await_fills();

        // On the second pass, the token's verification is cached.
        for signed in admitted.iter().chain(admitted) {
            let response = send(signed);
            assert!(response.is_full_body(&body), "{signed:?}: {}", response.text());
        }
        for signed in refused {
            assert!(matches!(send(signed).status, 401 | 403), "{signed:?}");
        }
        origin.assert_request_count(&path, 1);
    }
    let count = |select: fn(&SignedRoute) -> usize| routes.iter().map(select).sum::<usize>();
    let (admitted, refused) = (count(|it| it.admitted.len()), count(|it| it.refused.len()));
    assert!(
        node.get_metric("closer_fast_path_responses_total") >= admitted as f64,
        "plain hits are among them"
    );
    println!("{} routes admitted {admitted} requests and refused {refused}", routes.len());
}

/// Each route's path prefix, with its nginx `secure_link_md5` expression.
const SECURE_LINK_TEXTS: [(&str, &str); 2] = [
    ("usual", "$secure_link_expires$uri $secret"),
    ("bound", "${secret}:$host$uri$remote_addr-$arg_user-$arg_expires"),
];

struct NginxServer {
    _daemon: DaemonProcess,
    port: Port,
}

impl NginxServer {
    fn start(home: &Path) -> Self {
        let port = Port::reserve();
        let locations = SECURE_LINK_TEXTS.map(|(name, text)| {
            format!(
                "location /{name}/ {{
                   set $secret hush; secure_link $arg_md5,$arg_expires; secure_link_md5 \"{text}\";
                   if ($secure_link = '') {{ return 403; }}
                   if ($secure_link = '0') {{ return 410; }}
                   return 200;
                 }}"
            )
        });
        let temp_paths = ["client_body", "proxy", "fastcgi", "uwsgi", "scgi"];
        let temp_paths = temp_paths.map(|name| format!("{name}_temp_path {name};")).concat();
        let config = format!(
            "daemon off; master_process off; pid pid; events {{}}
             http {{ access_log off; {temp_paths} server {{ listen {}; {} }} }}",
            port.address(),
            locations.concat()
        );
        fs::write(home.join("nginx.conf"), config).unwrap();
        let mut nginx = Command::new("/usr/sbin/nginx");
        nginx.args(["-e", "stderr", "-c", "nginx.conf", "-p"]).arg(home);
        Self { _daemon: DaemonProcess::start(&mut nginx, &port), port }
    }

    fn get_status(&self, target: &str) -> u16 {
        Connection::open(self.port.address()).unwrap().send(&get(target)).unwrap().status
    }
}

fn sign_link(text: &str, path: &str, expires: u64) -> String {
    let decoded = percent_encoding::percent_decode_str(path).decode_utf8().unwrap();
    let values = [
        ("$secure_link_expires", &*expires.to_string()),
        ("$arg_expires", &expires.to_string()),
        ("$secret", "hush"),
        ("${secret}", "hush"),
        ("$host", "127.0.0.1"),
        ("$remote_addr", "127.0.0.1"),
        ("$arg_user", "a%20b"),
        ("$uri", &decoded),
    ]
    .map(|(name, value)| (name, value.to_owned()));
    let text = values.iter().fold(text.to_owned(), |text, (name, value)| text.replace(name, value));
    format!("{path}?user=a%20b&md5={}&expires={expires}", URL_SAFE_NO_PAD.encode(Md5::digest(text)))
}

#[test]
fn matches_nginx_status_codes_for_secure_links() {
    let (origin, home) = (Origin::start(), tempfile::tempdir().unwrap());
    origin.serve_all_paths(1000);
    let (nginx, key_file) = (NginxServer::start(home.path()), home.path().join("secret"));
    fs::write(&key_file, "hush\n").unwrap();
    let tables = SECURE_LINK_TEXTS.map(|(name, text)| {
        let key_file = key_file.to_str().unwrap();
        let auth = [("scheme", "secure_link"), ("key_file", key_file), ("signed_text", text)];
        format_route_config(
            &origin,
            name,
            &auth.map(|(key, value)| (key.into(), value.into())).into(),
        )
    });
    let node = Setup::new("").config(&tables.concat()).start();
    let now = SystemTime::now().duration_since(UNIX_EPOCH).unwrap().as_secs();

    for (name, text) in SECURE_LINK_TEXTS {
        for file in ["a/1.m4s", "%C3%A9%20+%2B%25.m4s", "a;v=1/~%31.m4s"] {
            let path = format!("/{name}/{file}");
            let (valid_link, expired_link) =
                (sign_link(text, &path, now + 3600), sign_link(text, &path, now - 60));
            let cases = [
                (valid_link.clone(), 200),
                (valid_link.replace("&expires", "==&expires"), 200),
                (format!("{valid_link}&CMCD=bs"), 200),
                (valid_link.replace(".m4s", ".m4a"), 403),
                (valid_link.replace("&expires=", "&expires=1"), 403),
                (valid_link.replace("&expires=", "&other="), 403),
                (valid_link.replace("user=a", "user=b"), if name == "bound" { 403 } else { 200 }),
                (sign_link(&format!("{text}x"), &path, now + 3600), 403),
                (sign_link(&format!("{text}x"), &path, now - 60), 403),
                (expired_link, 410),
            ];
            for (target, status) in cases {
                assert_eq!(
                    (nginx.get_status(&target), node.get(&target).status),
                    (status, status),
                    "{target}"
                );
            }
        }
    }
    // nginx maps these encodings to one file, but an origin may not.
    let valid_link = sign_link(SECURE_LINK_TEXTS[0].1, "/usual/a/1.m4s", now + 3600);
    for target in [valid_link.replace("a/1", "a//1"), valid_link.replace("a/1", "a%2F1")] {
        assert_eq!((nginx.get_status(&target), node.get(&target).status), (200, 403));
    }
}

//! Tests of the `[[origins]]` keys.

use super::*;

const EVERY_KEY: &str = r#"
trusted_proxies = ["10.0.0.0/8", "::1"]

[[origins]]
name = "lectures"
host = "Video.Example.com:443"
prefix = "/vod/"
url = "https://a.example.com/out/"
backups = ["https://b.example.com/out/"]
follow_redirects = ["https://bucket.example.com"]
s3 = { region = "eu-west-1", credentials_file = "aws" }
send_host = "inner.example.com"
forwarded_headers = true
ignore_headers = ["Set-Cookie", "Vary"]
request_headers = { "X-Key" = { file = "key.txt" } }
response_headers = { "Server" = false }
key.ignore = ["utm_*"]
key.strip = '_w\d+'
lifetimes = { media = "7days", "404" = "2s", 5XX = 1 }
auth = { scheme = "JWT", key_file = "key.txt", name = "token" }
"#;
const KEY: &str = "hunter2-hunter2-hunter2-hunter2-hunter2";

fn create_home() -> TempHome {
    let home = TempHome::new();
    let utf16_bytes =
        format!("\u{feff}{KEY}\r\n").encode_utf16().flat_map(u16::to_le_bytes).collect::<Vec<_>>();
    home.write_file("key.txt", utf16_bytes);
    home.write_file("lines.txt", "hunter2\nhunter2");
    let keys = "[other]\naws_access_key_id=no\n[default]\r\nAWS_ACCESS_KEY_ID = id\r\naws_secret_access_key = 'hunter2'";
    home.write_file("aws", keys);
    home
}

#[test]
fn parses_all_route_keys_and_redacts_secrets() {
    let loaded = create_home().load_config(EVERY_KEY, &[], &[]).unwrap();
    let route = loaded.config.origins.iter().find(|route| route.name.is_some()).unwrap();

    assert_eq!(route.location(), "video.example.com/vod/");
    assert_eq!(route.request_headers[0].1.as_ref().unwrap(), KEY);
    assert_eq!(route.response_headers, [(http::header::SERVER, None)]);
    assert_eq!(
        route.s3.as_ref().map(|it| (it.key_id.expose_secret(), it.secret.expose_secret())),
        Some(("id", "hunter2"))
    );
    let seconds = |status: u16| {
        route.lifetimes.get_status_ttl(status.try_into().unwrap()).map(|it| it.as_secs())
    };
    assert_eq!([404, 410, 503].map(seconds), [Some(2), None, Some(1)]);
    assert!(
        loaded.config.is_trusted_proxy([10, 1, 2, 3].into())
            && !loaded.config.is_trusted_proxy([11, 1, 2, 3].into())
    );
    assert!(!format!("{loaded:?}").contains("hunter2"));
}

#[test]
fn rejects_invalid_route_with_key_line_and_hint() {
    for (line, key, hint) in [
        ("host = 'https://a.example/'", "host", "with no scheme or path"),
        ("host = 'a*.example'", "host", "*.example.com"),
        ("name = 'first'", "name", "give each its own"),
        ("backups = ['http://b/']", "backups", "listed twice"),
        ("key.strip = '('", "key.strip", "not a usable pattern"),
        ("key = {keep = [], ignore = 'a'}", "key.keep", "remove `key.ignore`"),
        ("request_headers.X-Key = \"hunter2\\r\\nB: c\"", "request_headers.x_key", "one line"),
        ("request_headers.X-Key = {file = 'lines.txt'}", "request_headers.x_key", "one line"),
        ("request_headers.X-Key = {file = 'gone'}", "request_headers.x_key", "check the path"),
        ("request_headers.X-Key = ['hunter2']", "request_headers.x_key", "or false"),
        ("request_headers.Host = 'a'", "request_headers.host", "`send_host`"),
        ("response_headers.'A: b' = 'c'", "response_headers.a: b", "no colon"),
        ("ignore_headers = ['Content-Length']", "ignore_headers", "no rule may change it"),
        ("lifetimes.403 = 1", "lifetimes.403", "must not be cached"),
        ("lifetimes.segments = 1", "lifetimes.segments", "use media"),
        ("s3 = {}", "s3", "AWS_ACCESS_KEY_ID"),
        ("s3 = {credentials_file = 'aws', profile = 'other'}", "s3.credentials_file", "[other]"),
        ("auth.scheme = 'basic'", "auth.scheme", "one of origin, url, jwt"),
        ("auth.scheme = 'url'", "auth", "`url` is missing"),
        ("auth.scheme = 'jwt'", "auth", "`key_file` is missing"),
        ("auth = {scheme = 'jwt', key_file = 'gone'}", "auth.key_file", "check the path"),
        ("auth = {scheme = 'akamai', key_file = 'key.txt'}", "auth.key_file", "hex"),
        ("auth = {scheme = 'origin', key_file = 'key.txt'}", "auth.key_file", "does not use it"),
        ("tls = {cert = 'key.txt', key = 'key.txt'}", "tls.cert", "as PEM"),
    ] {
        let first = "[[origins]]\nname = 'first'\nprefix = '/a'\nurl = 'http://a'";
        let file = format!("{first}\n[[origins]]\nprefix = '/b'\nurl = 'http://b'\n{line}");
        let message = create_home().load_config(file, &[], &[]).unwrap_err();
        assert_contains_all(&message, &[&format!("origins.{key} ("), ", line 8)", hint]);
        assert!(!message.contains("hunter2"), "{message}");
    }
}

#[test]
fn rejects_routes_with_duplicate_normalized_host_and_prefix() {
    let file = "[[origins]]\nhost = 'a.example'\nurl = 'http://a'\n\
                [[origins]]\nurl = 'http://b'\nhost = 'A.example.:8080'";
    create_home().assert_load_error(file, &["origins.host (", "line 6", "`backups`"]);
}

#[test]
fn warns_when_public_route_exposes_protected_files() {
    let warnings = |prefix: &str| {
        let file = format!(
            "origin = 'http://o'\n[[origins]]\nprefix = '{prefix}'\nurl = 'http://o/private'\n\
             auth = {{scheme = 'jwt', key_file = 'key.txt'}}"
        );
        create_home().load_config(file, &[], &[]).unwrap().warnings
    };
    assert_eq!(warnings("/private/"), [""; 0]);
    assert_contains_all(
        &warnings("/members/")[0],
        &["the route / has no `auth`", "http://o/private/"],
    );
}

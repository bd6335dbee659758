//! Parses the requests that the fast path may serve.

use std::cell::RefCell;
use std::mem::MaybeUninit;

use http::header::{CONNECTION, CONTENT_LENGTH, EXPECT, HOST, TRANSFER_ENCODING, UPGRADE};
use http::{HeaderMap, HeaderName, HeaderValue, Method};
use httparse::Header;

const MAX_HEADERS: usize = 48;

/// Exactly one complete `GET` or `HEAD` request.
pub(super) struct SimpleRequest<'a> {
    pub method: Method,
    pub host: &'a str,
    pub target: &'a str,
    /// All headers except `Host`, so that the pipeline gets the same headers as through hyper.
    pub headers: &'a HeaderMap,
}

impl SimpleRequest<'_> {
    /// Calls `handler` if `bytes` parse as a `SimpleRequest`.
    pub fn parse_with<T>(
        bytes: &[u8],
        handler: impl FnOnce(&SimpleRequest) -> Option<T>,
    ) -> Option<T> {
        thread_local!(static PREVIOUS_HEADERS: RefCell<HeaderMap> = RefCell::default());

        let mut fields = [const { MaybeUninit::uninit() }; MAX_HEADERS];
        let mut request = httparse::Request::new(&mut []);
        let is_whole = request.parse_with_uninit_headers(bytes, &mut fields)
            == Ok(httparse::Status::Complete(bytes.len()));
        let target = request.path.filter(|_| is_whole && request.version == Some(1))?;
        let method = [Method::GET, Method::HEAD]
            .into_iter()
            .find(|it| request.method == Some(it.as_str()))?;
        let (mut host, mut count) = (None, 0);
        for index in 0..request.headers.len() {
            let Header { name, value } = request.headers[index];
            let is_named = |known: &str| name.eq_ignore_ascii_case(known);
            if is_named("host") && host.is_none() {
                host = Some(str::from_utf8(value).ok()?);
            } else if !(is_named("connection") && value.eq_ignore_ascii_case(b"keep-alive")) {
                request.headers.swap(count, index);
                count += 1;
            }
        }
        let (host, fields) = (host?, &request.headers[..count]);
        PREVIOUS_HEADERS.with_borrow_mut(|headers| {
            if update_headers(headers, fields).is_none() {
                *headers = collect_headers(fields)?;
            }
            handler(&SimpleRequest { method, host, target, headers })
        })
    }
}

/// Updates the previous request's `headers` in place. `None` if `fields` has different names.
fn update_headers(headers: &mut HeaderMap, fields: &[Header]) -> Option<()> {
    (headers.len() == fields.len()).then_some(())?;
    for ((name, value), field) in headers.iter_mut().zip(fields) {
        (name.as_str() == field.name || name.as_str().eq_ignore_ascii_case(field.name))
            .then_some(())?;
        if value.as_bytes() != field.value {
            *value = HeaderValue::from_bytes(field.value).ok()?;
        }
    }
    Some(())
}

/// Converts `fields` to a `HeaderMap`. Returns `None` if any header requires hyper.
fn collect_headers(fields: &[Header]) -> Option<HeaderMap> {
    let mut headers = HeaderMap::with_capacity(fields.len());
    for field in fields {
        match HeaderName::from_bytes(field.name.as_bytes()).ok()? {
            HOST | CONNECTION | CONTENT_LENGTH | EXPECT | TRANSFER_ENCODING | UPGRADE => {
                return None;
            }
            name => headers.append(name, HeaderValue::from_bytes(field.value).ok()?),
        };
    }
    Some(headers)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn parses_only_single_complete_get_or_head_request() {
        let is_simple = |text: &str| {
            SimpleRequest::parse_with(text.replace('\n', "\r\n").as_bytes(), |_| Some(())).is_some()
        };
        let get = "GET /a HTTP/1.1\nHost: a\n";
        assert!(is_simple(&format!("{get}Range: bytes=0-1\nConnection: Keep-Alive\nA:\n\n")));
        assert!(is_simple("HEAD /a HTTP/1.1\nHost: a\n\n"));
        for text in [
            format!("{get}Host: b\n\n"),
            "GET /a HTTP/1.1\n\n".to_owned(),
            "OPTIONS /a HTTP/1.1\nHost: a\n\n".to_owned(),
            get.to_owned(),
            format!("{get}\n{get}\n"),
            format!("{get}Content-Length: 40\n\n"),
            format!("{get}Transfer-Encoding: chunked\n\n"),
            format!("{get}Connection: close\n\n"),
            "GET /a HTTP/1.0\nHost: a\n\n".to_owned(),
        ] {
            assert!(!is_simple(&text), "{text}");
        }
    }

    #[test]
    fn never_leaks_headers_from_previous_request() {
        let mut random = fastrand::Rng::with_seed(1);
        for _ in 0..2000 {
            let field = |_| {
                (["authorization", "x-token"][random.usize(..2)], ["x", "y"][random.usize(..2)])
            };
            let fields = Vec::from_iter((0..3).map(field));
            let fields = &fields[..random.usize(..=3)];
            let lines =
                fields.iter().map(|(name, value)| format!("{}: {value}\r\n", name.to_uppercase()));
            let text = format!("GET /a HTTP/1.1\r\n{}Host: a\r\n\r\n", String::from_iter(lines));
            let headers = SimpleRequest::parse_with(text.as_bytes(), |it| Some(it.headers.clone()));
            assert_eq!(headers, Some(crate::http::build_header_map(fields)));
        }
    }
}

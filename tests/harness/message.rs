//! HTTP/1.1 messages in wire format.

use std::io::{self, BufRead, ErrorKind, Read};

/// Header fields in order, including duplicates.
#[derive(Clone, Debug, Default)]
pub struct Headers(Vec<(String, String)>);

impl Headers {
    /// Returns the values of the header `name`, joined by commas.
    pub fn get(&self, name: &str) -> Option<String> {
        let named = self.0.iter().filter(|(field_name, _)| field_name.eq_ignore_ascii_case(name));
        let values: Vec<&str> = named.map(|(_, value)| value.as_str()).collect();
        (!values.is_empty()).then(|| values.join(", "))
    }

    /// Whether the header `name` is present.
    pub fn contains(&self, name: &str) -> bool {
        self.get(name).is_some()
    }

    /// Returns all fields, sorted, with lowercase names. Duplicates are not merged.
    pub fn to_sorted(&self) -> Vec<(String, String)> {
        let mut fields = self.0.clone();
        fields.iter_mut().for_each(|(name, _)| name.make_ascii_lowercase());
        fields.sort();
        fields
    }

    pub(super) fn add(&mut self, name: &str, value: impl ToString) {
        self.0.push((name.to_owned(), value.to_string()));
    }

    pub(super) fn remove(&mut self, name: &str) {
        self.0.retain(|(field_name, _)| !field_name.eq_ignore_ascii_case(name));
    }

    pub(super) fn encode_head(&self, first_line: &str) -> Vec<u8> {
        let fields: String = self.0.iter().flat_map(|(n, v)| [n, ": ", v, "\r\n"]).collect();
        format!("{first_line}\r\n{fields}\r\n").into_bytes()
    }
}

/// A request, to be sent or as the origin received it.
#[derive(Clone, Debug)]
pub struct Request {
    /// The request method, such as `GET`.
    pub method: String,
    /// The path and query, without normalization.
    pub target: String,
    /// Missing `Host` and `Content-Length` headers are added when the request is sent.
    pub headers: Headers,
    /// The request body.
    pub body: Vec<u8>,
}

/// Builds a GET request for `target` with no headers.
pub fn get(target: &str) -> Request {
    Request::new("GET", target)
}

impl Request {
    /// Builds a request with no headers.
    pub fn new(method: &str, target: &str) -> Self {
        let (method, target) = (method.to_owned(), target.to_owned());
        Self { method, target, headers: Headers::default(), body: Vec::new() }
    }

    /// Appends the header `name` with `value`.
    pub fn header(mut self, name: &str, value: impl ToString) -> Self {
        self.headers.add(name, value);
        self
    }

    /// Adds a `Range` header for the bytes `first` to `last`, inclusive.
    pub fn range(self, first: u64, last: u64) -> Self {
        self.header("Range", format!("bytes={first}-{last}"))
    }

    /// Sets the request body.
    pub fn with_body(mut self, body: impl Into<Vec<u8>>) -> Self {
        self.body = body.into();
        self
    }

    /// The target without its query.
    pub fn path(&self) -> &str {
        self.target.split('?').next().unwrap_or_default()
    }

    pub(super) fn encode(&self, host: &str) -> Vec<u8> {
        self.encode_with_version("HTTP/1.1", host)
    }

    pub(super) fn encode_with_version(&self, version: &str, host: &str) -> Vec<u8> {
        let mut headers = self.headers.clone();
        if !headers.contains("Host") {
            headers.add("Host", host);
        }
        let has_content = !self.body.is_empty() || self.method == "POST";
        if has_content
            && !headers.contains("Content-Length")
            && !headers.contains("Transfer-Encoding")
        {
            headers.add("Content-Length", self.body.len());
        }
        let mut bytes = headers.encode_head(&format!("{} {} {version}", self.method, self.target));
        bytes.extend_from_slice(&self.body);
        bytes
    }

    pub(super) fn read(reader: &mut impl BufRead) -> io::Result<Self> {
        let (first_line, headers) = read_head(reader)?;
        let mut words = first_line.split(' ');
        let mut request = Self::new(words.next().unwrap_or(""), words.next().unwrap_or(""));
        let mut framing = BodyFraming::from_headers(&headers).unwrap_or(BodyFraming::Done);
        while framing.read_available_bytes(reader, &mut request.body)? {}
        request.headers = headers;
        Ok(request)
    }
}

pub(super) fn read_head(reader: &mut impl BufRead) -> io::Result<(String, Headers)> {
    let first_line = read_line(reader)?;
    let mut headers = Headers::default();
    loop {
        let line = read_line(reader)?;
        if line.is_empty() {
            return Ok((first_line, headers));
        }
        let (name, value) = line.split_once(':').ok_or(ErrorKind::InvalidData)?;
        headers.add(name, value.trim());
    }
}

fn read_line(reader: &mut impl BufRead) -> io::Result<String> {
    let mut line = Vec::new();
    reader.read_until(b'\n', &mut line)?;
    let line = line.strip_suffix(b"\r\n").ok_or(ErrorKind::UnexpectedEof)?;
    Ok(String::from_utf8_lossy(line).into_owned())
}

/// The HTTP framing of the unread remainder of a message body.
pub(super) enum BodyFraming {
    Length(u64),
    Chunked { left_in_chunk: u64 },
    UntilClose,
    Done,
}

impl BodyFraming {
    pub(super) fn from_headers(headers: &Headers) -> Option<Self> {
        if headers.contains("Transfer-Encoding") {
            return Some(Self::Chunked { left_in_chunk: 0 });
        }
        Some(Self::Length(headers.get("Content-Length")?.parse().ok()?))
    }

    /// Appends the available bytes to `body`. Returns false at the end, and an error on truncation.
    pub(super) fn read_available_bytes(
        &mut self,
        reader: &mut impl BufRead,
        body: &mut Vec<u8>,
    ) -> io::Result<bool> {
        match self {
            Self::Done | Self::Length(0) => return Ok(false),
            Self::Length(left) => *left -= read_bytes_up_to(reader, *left, body)?,
            Self::UntilClose if reader.fill_buf()?.is_empty() => *self = Self::Done,
            Self::UntilClose => drop(read_bytes_up_to(reader, u64::MAX, body)?),
            Self::Chunked { left_in_chunk: left @ 0 } => {
                *left = u64::from_str_radix(&read_line(reader)?, 16).map_err(io::Error::other)?;
                if *left == 0 {
                    while !read_line(reader)?.is_empty() {}
                    *self = Self::Done;
                }
            }
            Self::Chunked { left_in_chunk } => {
                *left_in_chunk -= read_bytes_up_to(reader, *left_in_chunk, body)?;
                if *left_in_chunk == 0 {
                    Read::read_exact(reader, &mut [0; 2])?;
                }
            }
        }
        Ok(true)
    }
}

fn read_bytes_up_to(
    reader: &mut impl BufRead,
    max_bytes: u64,
    body: &mut Vec<u8>,
) -> io::Result<u64> {
    let buffered = reader.fill_buf()?;
    let count = max_bytes.min(buffered.len() as u64);
    if count == 0 {
        return Err(ErrorKind::UnexpectedEof.into());
    }
    body.extend_from_slice(&buffered[..count as usize]);
    reader.consume(count as usize);
    Ok(count)
}

//! An HTTP/1.1 client connection.

use std::io::{self, BufRead, BufReader, ErrorKind, Write};
use std::net::{IpAddr, SocketAddr, TcpStream};
use std::time::{Duration, Instant};

use socket2::{Domain, Socket, Type};

use super::message::{BodyFraming, read_head};
use super::{BodyEnd, Request, Response, WAIT_TIMEOUT};

/// One keep-alive connection.
pub struct Connection {
    reader: BufReader<TcpStream>,
    host: String,
}

impl Connection {
    /// Connects to `address`.
    pub fn open(address: SocketAddr) -> io::Result<Self> {
        Self::from_stream(TcpStream::connect_timeout(&address, WAIT_TIMEOUT)?, address)
    }

    /// Connects to `address` from the loopback source address `source_ip`.
    pub fn open_from_ip(source_ip: IpAddr, address: SocketAddr) -> io::Result<Self> {
        let socket = Socket::new(Domain::IPV4, Type::STREAM, None)?;
        socket.bind(&SocketAddr::new(source_ip, 0).into())?;
        socket.connect_timeout(&address.into(), WAIT_TIMEOUT)?;
        Self::from_stream(socket.into(), address)
    }

    fn from_stream(stream: TcpStream, address: SocketAddr) -> io::Result<Self> {
        stream.set_nodelay(true)?;
        stream.set_read_timeout(Some(WAIT_TIMEOUT))?;
        stream.set_write_timeout(Some(WAIT_TIMEOUT))?;
        Ok(Self { reader: BufReader::with_capacity(64 * 1024, stream), host: address.to_string() })
    }

    /// Sends `request` and reads the response until it completes, is truncated or times out.
    pub fn send(&mut self, request: &Request) -> io::Result<Response> {
        self.write_request(request)?;
        self.receive(&request.method)
    }

    /// Like [`Self::send`], but uses HTTP/1.0.
    pub fn send_http_10(&mut self, request: &Request) -> io::Result<Response> {
        self.write(&request.encode_with_version("HTTP/1.0", &self.host))?;
        self.receive(&request.method)
    }

    /// Writes `request` without reading the response.
    pub fn write_request(&mut self, request: &Request) -> io::Result<()> {
        self.write(&request.encode(&self.host))
    }

    /// Writes `bytes` unmodified.
    pub fn write(&mut self, bytes: &[u8]) -> io::Result<()> {
        self.reader.get_mut().write_all(bytes)
    }

    /// Reads the head of a 101 response, and returns it with the underlying stream.
    pub fn into_tunnel(mut self) -> io::Result<(String, super::Headers, BufReader<TcpStream>)> {
        let (first_line, headers) = read_head(&mut self.reader)?;
        Ok((first_line, headers, self.reader))
    }

    /// Reads the response to a request of `method` that has been sent.
    pub fn receive(&mut self, method: &str) -> io::Result<Response> {
        let (mut response, mut framing) = self.read_head(method)?;
        self.read_body(&mut response, &mut framing, u64::MAX);
        Ok(response)
    }

    /// Reads only the head of the response to a GET that has been sent.
    pub fn into_transfer(mut self) -> io::Result<StreamingResponse> {
        let (response, framing) = self.read_head("GET")?;
        Ok(StreamingResponse { connection: self, response, framing })
    }

    /// Discards input until EOF or an error. Returns false if the read times out instead.
    pub fn wait_for_close(&mut self) -> bool {
        loop {
            match self.reader.fill_buf().map(<[u8]>::len) {
                Ok(0) => return true,
                Ok(count) => self.reader.consume(count),
                Err(error) if error.kind() == ErrorKind::Interrupted => {}
                Err(error) => return !is_timeout(&error),
            }
        }
    }

    fn read_head(&mut self, method: &str) -> io::Result<(Response, BodyFraming)> {
        let (first_line, headers) = read_head(&mut self.reader)?;
        let status = first_line.split(' ').nth(1).and_then(|word| word.parse().ok());
        let status = status.ok_or(ErrorKind::InvalidData)?;
        let framing = match status {
            100..200 => return self.read_head(method),
            204 | 304 => BodyFraming::Done,
            _ if method == "HEAD" => BodyFraming::Done,
            _ => BodyFraming::from_headers(&headers).unwrap_or(BodyFraming::UntilClose),
        };
        Ok((Response { status, headers, body: Vec::new(), end: BodyEnd::Pending }, framing))
    }

    fn read_body(&mut self, response: &mut Response, framing: &mut BodyFraming, min_bytes: u64) {
        while response.end == BodyEnd::Pending && (response.body.len() as u64) < min_bytes {
            response.end = match framing.read_available_bytes(&mut self.reader, &mut response.body)
            {
                Ok(true) => BodyEnd::Pending,
                Ok(false) => BodyEnd::Complete,
                Err(error) if error.kind() == ErrorKind::Interrupted => BodyEnd::Pending,
                Err(error) if is_timeout(&error) => BodyEnd::TimedOut,
                Err(_) => BodyEnd::Truncated,
            };
        }
    }
}

fn is_timeout(error: &io::Error) -> bool {
    matches!(error.kind(), ErrorKind::WouldBlock | ErrorKind::TimedOut)
}

/// A response whose body the test reads incrementally. Dropping it disconnects the client.
pub struct StreamingResponse {
    connection: Connection,
    framing: BodyFraming,
    /// The response head, and the body bytes received so far.
    pub response: Response,
}

impl StreamingResponse {
    /// Fails the test unless at least `count` bytes of the body arrive.
    #[track_caller]
    pub fn await_bytes(&mut self, count: u64) {
        self.connection.read_body(&mut self.response, &mut self.framing, count);
        let response = &self.response;
        assert!(response.body.len() as u64 >= count, "expected {count} bytes of {response:?}");
    }

    /// Reads at about `bytes_per_second`, until `duration` has elapsed or the body ends.
    pub fn read_body_at_rate(&mut self, bytes_per_second: u64, duration: Duration) {
        let (start_time, initial_bytes) = (Instant::now(), self.response.body.len() as u64);
        while self.response.end == BodyEnd::Pending && start_time.elapsed() < duration {
            let target_bytes = initial_bytes
                + (start_time.elapsed().as_secs_f64() * bytes_per_second as f64) as u64;
            self.connection.read_body(&mut self.response, &mut self.framing, target_bytes);
            std::thread::sleep(Duration::from_millis(20));
        }
    }

    /// Reads until the body completes, is truncated or times out.
    pub fn finish(mut self) -> Response {
        self.connection.read_body(&mut self.response, &mut self.framing, u64::MAX);
        self.response
    }
}

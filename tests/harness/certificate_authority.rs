//! A private certificate authority for TLS nodes, and a client that trusts it.

use std::net::SocketAddr;
use std::path::PathBuf;
use std::process::Command;
use std::sync::Arc;
use std::{fs, io};

use bytes::Bytes;
use http::Version;
use http_body_util::{BodyExt, Full};
use hyper::client::conn::{http1, http2};
use hyper_util::rt::{TokioExecutor, TokioIo};
use rcgen::{CertificateParams, CertifiedIssuer, KeyPair};
use tempfile::TempDir;
use tokio_rustls::TlsConnector;

use super::{
    BodyEnd, H2Connection, Headers, Node, Port, Request, Response, Setup, TlsCredentials,
    WAIT_TIMEOUT,
};
use super::{build_closer_command, wait_until};

/// A CA with its files: `ca.pem`, and `node.pem` and `node.key` for loopback.
pub struct CertificateAuthority {
    issuer: CertifiedIssuer<'static, KeyPair>,
    directory: TempDir,
}

impl CertificateAuthority {
    /// Creates a CA with the common name `name`.
    pub fn new(name: &str) -> Self {
        let TlsCredentials { authority, certificate, key } =
            TlsCredentials::issue(name, "127.0.0.1");
        let ca = Self { issuer: authority, directory: TempDir::new().unwrap() };
        fs::write(ca.file_path("ca.pem"), ca.issuer.pem()).unwrap();
        fs::write(ca.file_path("node.pem"), certificate.pem()).unwrap();
        fs::write(ca.file_path("node.key"), key.serialize_pem()).unwrap();
        ca
    }

    /// Signs a certificate for `host`, and returns the paths of the certificate and its key.
    pub fn issue_certificate(&self, host: &str) -> (PathBuf, PathBuf) {
        let (key, names) =
            (KeyPair::generate().unwrap(), CertificateParams::new([host.to_owned()]));
        let files = ["pem", "key"].map(|kind| self.file_path(&format!("{host}.{kind}")));
        fs::write(&files[0], names.unwrap().signed_by(&key, &self.issuer).unwrap().pem()).unwrap();
        fs::write(&files[1], key.serialize_pem()).unwrap();
        files.into()
    }

    /// Whether `node`, given `host` as SNI, presents a valid certificate from this CA.
    pub fn is_trusted_for_host(&self, node: &Node, host: &str) -> bool {
        let (config, host) =
            (self.build_connector(&[]).config().clone(), host.to_owned().try_into());
        let mut client = rustls::ClientConnection::new(config, host.unwrap()).unwrap();
        client.complete_io(&mut std::net::TcpStream::connect(node.address()).unwrap()).is_ok()
    }

    /// Returns the path of the file `name` in the CA's directory.
    pub fn file_path(&self, name: &str) -> PathBuf {
        self.directory.path().join(name)
    }

    /// Config lines that set `ca_file`, `tls.cert` and `tls.key`.
    pub fn to_config(&self) -> String {
        let [ca, cert, key] = ["ca.pem", "node.pem", "node.key"].map(|name| self.file_path(name));
        format!("ca_file = {ca:?}\ntls.cert = {cert:?}\ntls.key = {key:?}\n")
    }

    /// Starts a node whose only listener uses TLS, and waits until it is ready.
    pub fn start_node(&self, setup: Setup, port: Port) -> Node {
        let node = Node::new(setup.config(&self.to_config()), port);
        node.spawn();
        wait_until("the node is ready", || {
            assert!(node.is_running(), "the node exited while starting");
            self.build_status_command(&node).arg("--ready").output().unwrap().status.success()
        });
        node
    }

    /// Builds `closer status --format json` for `node`, trusting this CA.
    pub fn build_status_command(&self, node: &Node) -> Command {
        let mut status =
            build_closer_command(&["status", "--node", &format!("https://{}", node.address())]);
        status.args(["--format", "json", "--ca-file"]).arg(self.file_path("ca.pem"));
        status
    }

    /// Sends `request` on a new connection that offers `protocols` by ALPN.
    pub fn send(&self, node: &Node, protocols: &[&str], request: &Request) -> (Version, Response) {
        self.send_with_callback(node, protocols, request, || {})
    }

    /// Like [`Self::send`], but calls `after_head` between the response head and body.
    pub fn send_with_callback(
        &self,
        node: &Node,
        protocols: &[&str],
        request: &Request,
        after_head: impl FnOnce(),
    ) -> (Version, Response) {
        self.try_send_request(node.address(), protocols, request, after_head).unwrap()
    }

    /// Opens an HTTP/2 connection to `node`.
    pub fn connect_h2(&self, node: &Node) -> H2Connection {
        H2Connection::open(node.address(), self.build_connector(&["h2"]).config().clone())
    }

    /// Like [`Self::send_with_callback`], but returns I/O errors instead of panicking.
    pub fn try_send_request(
        &self,
        address: SocketAddr,
        protocols: &[&str],
        request: &Request,
        after_head: impl FnOnce(),
    ) -> io::Result<(Version, Response)> {
        let content = Full::new(Bytes::from(request.body.clone()));
        let mut head = http::Request::builder().method(request.method.as_str());
        for (name, value) in request.headers.to_sorted() {
            head = head.header(name, value);
        }
        let exchange = async {
            let tcp = tokio::net::TcpStream::connect(address).await?;
            let tls = self.build_connector(protocols).connect(address.ip().into(), tcp).await?;
            let response = if tls.get_ref().1.alpn_protocol() == Some(b"h2") {
                let (mut sender, connection) =
                    http2::handshake(TokioExecutor::new(), TokioIo::new(tls))
                        .await
                        .map_err(io::Error::other)?;
                tokio::spawn(connection);
                let head = head.uri(format!("https://{address}{}", request.target));
                sender.send_request(head.body(content).unwrap()).await
            } else {
                let (mut sender, connection) =
                    http1::handshake(TokioIo::new(tls)).await.map_err(io::Error::other)?;
                tokio::spawn(connection);
                let head = head.uri(&request.target).header("host", address.to_string());
                sender.send_request(head.body(content).unwrap()).await
            };
            let (head, mut body) = response.map_err(io::Error::other)?.into_parts();
            after_head();
            let (mut bytes, mut end) = (Vec::new(), BodyEnd::Complete);
            while let Some(frame) = body.frame().await {
                match frame {
                    Ok(frame) => bytes.extend_from_slice(frame.data_ref().map_or(&[], |it| it)),
                    Err(_) => end = BodyEnd::Truncated,
                }
                if end == BodyEnd::Truncated {
                    break;
                }
            }
            io::Result::Ok((head, bytes, end))
        };
        let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build().unwrap();
        let (head, body, end) =
            runtime.block_on(async { tokio::time::timeout(WAIT_TIMEOUT, exchange).await })??;
        let mut headers = Headers::default();
        for (name, value) in &head.headers {
            headers.add(name.as_str(), value.to_str().unwrap());
        }
        Ok((head.version, Response { status: head.status.as_u16(), headers, body, end }))
    }

    fn build_connector(&self, protocols: &[&str]) -> TlsConnector {
        let mut roots = rustls::RootCertStore::empty();
        roots.add(self.issuer.der().clone()).unwrap();
        let provider = Arc::new(rustls::crypto::aws_lc_rs::default_provider());
        let config = rustls::ClientConfig::builder_with_provider(provider);
        let config = config.with_safe_default_protocol_versions().unwrap();
        let mut config = config.with_root_certificates(roots).with_no_client_auth();
        config.alpn_protocols = protocols.iter().map(|name| name.as_bytes().to_vec()).collect();
        Arc::new(config).into()
    }
}

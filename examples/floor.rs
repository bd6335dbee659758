//! A lower bound on the cost of a TLS cache hit: this server only encrypts and writes one response
//! for each request. `benches/compare` runs it alongside the caches.

use std::sync::Arc;
use std::{env, fs};

use rustls::ServerConfig;
use rustls::crypto::aws_lc_rs::default_provider;
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{TcpListener, TcpStream};
use tokio_rustls::TlsAcceptor;

/// Matches the number of bytes that a node encrypts for one write.
const WRITE_BUFFER_BYTES: usize = 256 * 1024 + 1024;

#[tokio::main(flavor = "current_thread")]
async fn main() -> anyhow::Result<()> {
    let [_, address, certificate, key, body] = &Vec::from_iter(env::args())[..] else {
        anyhow::bail!("usage: floor ADDRESS CERTIFICATE KEY BODY");
    };
    let (chain, key) =
        (CertificateDer::from_pem_file(certificate)?, PrivateKeyDer::from_pem_file(key)?);
    let config = ServerConfig::builder_with_provider(default_provider().into())
        .with_safe_default_protocol_versions()?
        .with_no_client_auth()
        .with_single_cert(vec![chain], key)?;
    let (tls, body) = (TlsAcceptor::from(Arc::new(config)), fs::read(body)?);
    let head = format!("HTTP/1.1 200 OK\r\ncontent-length: {}\r\n\r\n", body.len());
    let response = &*[head.as_bytes(), &body].concat().leak();
    let listener = TcpListener::bind(address).await?;
    loop {
        tokio::spawn(serve_connection(listener.accept().await?.0, tls.clone(), response));
    }
}

async fn serve_connection(
    tcp: TcpStream,
    tls: TlsAcceptor,
    response: &[u8],
) -> std::io::Result<()> {
    tcp.set_nodelay(true)?;
    let (mut stream, mut request) = (tls.accept(tcp).await?, [0; 4096]);
    stream.get_mut().1.set_buffer_limit(Some(WRITE_BUFFER_BYTES));
    while let count @ 1.. = stream.read(&mut request).await? {
        if request[..count].ends_with(b"\r\n\r\n") {
            stream.write_all(response).await?;
            stream.flush().await?;
        }
    }
    Ok(())
}

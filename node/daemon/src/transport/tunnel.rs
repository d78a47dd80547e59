//! Asks an HTTP proxy for a tunnel.

use crate::config::Proxy;
use base64::{Engine, prelude::BASE64_STANDARD};
use snaptree_core::quoted;
use std::io::{Error, Result};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;

const MAX_ANSWER_BYTES: usize = 16 << 10;
const MAX_HEADERS: usize = 100;

/// After this, `socket` leads to `target`, whose name the proxy resolves.
pub(super) async fn open(socket: &mut TcpStream, proxy: &Proxy, target: &str) -> Result<()> {
    let authorization = proxy.credentials.as_ref().map(|credentials| {
        format!(
            "Proxy-Authorization: Basic {}\r\n",
            BASE64_STANDARD.encode(credentials)
        )
    });
    let authorization = authorization.unwrap_or_default();
    let request = format!("CONNECT {target} HTTP/1.1\r\nHost: {target}\r\n{authorization}\r\n");
    socket.write_all(request.as_bytes()).await?;
    let answer = read_head(socket).await?;
    let mut headers = [httparse::EMPTY_HEADER; MAX_HEADERS];
    let mut response = httparse::Response::new(&mut headers);
    match response.parse(&answer).ok().and(response.code) {
        Some(200..300) => Ok(()),
        Some(407) => Err(Error::other(
            "it wants a user and a password, or others (407)",
        )),
        Some(code) => {
            let reason = quoted(response.reason.unwrap_or_default());
            Err(Error::other(format!("it answered {code} {reason}")))
        }
        None => Err(Error::other("it does not speak HTTP")),
    }
}

/// A byte at a time, since the parent's first bytes may follow at once.
async fn read_head(socket: &mut TcpStream) -> Result<Vec<u8>> {
    let mut head = Vec::new();
    while !head.ends_with(b"\n\r\n") && !head.ends_with(b"\n\n") && head.len() < MAX_ANSWER_BYTES {
        let byte = socket.read_u8().await;
        head.push(byte.map_err(|_| Error::other("it closed the connection without an answer"))?);
    }
    match head.len() < MAX_ANSWER_BYTES {
        true => Ok(head),
        false => Err(Error::other(format!(
            "its answer is over {MAX_ANSWER_BYTES} bytes long"
        ))),
    }
}

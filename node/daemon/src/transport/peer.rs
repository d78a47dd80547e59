//! What is known about the other end of a connection.

use super::tls;
use rustls::pki_types::CertificateDer;
use std::{
    io::{self, IoSlice},
    net::SocketAddr,
    pin::Pin,
    sync::{
        Arc,
        atomic::{AtomicU64, Ordering},
    },
    task::{Context, Poll},
};
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};

/// An extension of every request that a [`Listener`](super::Listener) serves.
#[derive(Clone, Debug)]
pub struct Peer {
    pub address: SocketAddr,
    pub bytes_read: BytesRead,
    pub(super) certificate: Option<Arc<CertificateDer<'static>>>,
}

impl Peer {
    /// Says why the peer cannot be the node `name`. Without mutual TLS, anyone can.
    pub fn check_name(&self, name: &str) -> Result<(), String> {
        match &self.certificate {
            Some(certificate) => tls::check_name(certificate, name),
            None => Ok(()),
        }
    }
}

/// How much a socket has read. It tells a large message on a slow link from silence.
#[derive(Clone, Debug, Default)]
pub struct BytesRead(Arc<AtomicU64>);

impl BytesRead {
    pub fn get(&self) -> u64 {
        self.0.load(Ordering::Relaxed)
    }

    pub(super) fn count<S>(&self, stream: S) -> Counted<S> {
        let total = self.clone();
        Counted { stream, total }
    }
}

/// A connection, with or without TLS.
pub(super) trait Io: AsyncRead + AsyncWrite + Send + Unpin {}

impl<S: AsyncRead + AsyncWrite + Send + Unpin> Io for S {}

pub(super) struct Counted<S> {
    stream: S,
    total: BytesRead,
}

impl<S: Io> AsyncRead for Counted<S> {
    fn poll_read(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        let before = buffer.filled().len();
        let outcome = Pin::new(&mut self.stream).poll_read(cx, buffer);
        let read = buffer.filled().len() - before;
        self.total.0.fetch_add(read as u64, Ordering::Relaxed);
        outcome
    }
}

impl<S: Io> AsyncWrite for Counted<S> {
    fn poll_write(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        Pin::new(&mut self.stream).poll_write(cx, bytes)
    }

    fn poll_write_vectored(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        slices: &[IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        Pin::new(&mut self.stream).poll_write_vectored(cx, slices)
    }

    fn is_write_vectored(&self) -> bool {
        self.stream.is_write_vectored()
    }

    fn poll_flush(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_flush(cx)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_shutdown(cx)
    }
}

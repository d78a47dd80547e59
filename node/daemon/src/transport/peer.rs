//! What is known about the other end of a connection.

use super::tls;
use rustls::pki_types::CertificateDer;
use std::{
    io::{self, IoSlice},
    net::SocketAddr,
    pin::{Pin, pin},
    sync::{
        Arc,
        atomic::{AtomicU64, Ordering},
    },
    task::{Context, Poll},
    time::Duration,
};
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};
use tokio::time::timeout;

/// More than pings and the like make, and less than the slowest line carries in a second.
const PROGRESS_BYTES: u64 = 100;
/// Each is twice as long as the one before it, which makes for 15 times the first.
const MOST_WAITS: u32 = 4;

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
pub struct BytesRead(Arc<Totals>);

#[derive(Debug, Default)]
struct Totals {
    read: AtomicU64,
    written: AtomicU64,
}

impl BytesRead {
    pub fn get(&self) -> u64 {
        self.0.read.load(Ordering::Relaxed)
    }

    pub(super) fn written(&self) -> u64 {
        self.0.written.load(Ordering::Relaxed)
    }

    /// Adds what `stream` reads from now on.
    pub fn count<S: AsyncRead + AsyncWrite + Send + Unpin>(
        &self,
        stream: S,
    ) -> impl AsyncRead + AsyncWrite + Send + Unpin + use<S> {
        let total = self.clone();
        Counted { stream, total }
    }

    /// Waits for `work` as long as `patience`, and up to 15 times that while bytes keep coming.
    pub async fn while_growing<T>(
        &self,
        patience: Duration,
        work: impl Future<Output = T>,
    ) -> Option<T> {
        let mut work = pin!(work);
        for doublings in 0..MOST_WAITS {
            let before = self.get();
            match timeout(patience * (1 << doublings), &mut work).await {
                Ok(outcome) => return Some(outcome),
                Err(_) if self.get() < before + PROGRESS_BYTES => break,
                Err(_) => {}
            }
        }
        None
    }

    fn add_written(&self, outcome: Poll<io::Result<usize>>) -> Poll<io::Result<usize>> {
        if let Poll::Ready(Ok(bytes)) = outcome {
            self.0.written.fetch_add(bytes as u64, Ordering::Relaxed);
        }
        outcome
    }
}

/// A connection, with or without TLS.
pub(super) trait Io: AsyncRead + AsyncWrite + Send + Unpin {}

impl<S: AsyncRead + AsyncWrite + Send + Unpin> Io for S {}

struct Counted<S> {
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
        self.total.0.read.fetch_add(read as u64, Ordering::Relaxed);
        outcome
    }
}

impl<S: Io> AsyncWrite for Counted<S> {
    fn poll_write(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        let outcome = Pin::new(&mut self.stream).poll_write(cx, bytes);
        self.total.add_written(outcome)
    }

    fn poll_write_vectored(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        slices: &[IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        let outcome = Pin::new(&mut self.stream).poll_write_vectored(cx, slices);
        self.total.add_written(outcome)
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

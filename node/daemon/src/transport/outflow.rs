//! The sending half of a call, which lets next to nothing queue.

use bytes::Bytes;
use h2::SendStream;
use std::future::poll_fn;

/// So much may be sent unasked, since asking for room costs the task a further turn.
const UNCHECKED_BYTES: usize = 4 << 10;
/// What HTTP/2 keeps beside a piece that waits.
const PIECE_OVERHEAD_BYTES: usize = 256;

pub(super) struct Outflow {
    pub stream: SendStream<Bytes>,
    unchecked_bytes: usize,
}

impl Outflow {
    pub fn new(stream: SendStream<Bytes>) -> Self {
        Self {
            stream,
            unchecked_bytes: 0,
        }
    }

    /// Ends when the next piece may be made, and holds no window meanwhile. `None` if the other
    /// end has gone.
    pub async fn send(&mut self, piece: Bytes) -> Option<()> {
        self.unchecked_bytes += piece.len() + PIECE_OVERHEAD_BYTES;
        self.stream.send_data(piece, false).ok()?;
        if self.unchecked_bytes >= UNCHECKED_BYTES {
            self.stream.reserve_capacity(1);
            while self.stream.capacity() == 0 {
                (poll_fn(|context| self.stream.poll_capacity(context)).await?).ok()?;
            }
            self.stream.reserve_capacity(0);
            self.unchecked_bytes = 0;
        }
        Some(())
    }

    pub fn finish(mut self) -> Option<()> {
        self.stream.send_data(Bytes::new(), true).ok()
    }
}

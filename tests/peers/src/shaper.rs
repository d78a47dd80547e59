//! A line between two servers: a TCP relay with a round trip, a rate, and resets.

use anyhow::Result;
use bytes::{Bytes, BytesMut};
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::tcp::{OwnedReadHalf, OwnedWriteHalf};
use tokio::net::{TcpListener, TcpSocket, TcpStream};
use tokio::sync::mpsc;
use tokio::time::{Instant, sleep, sleep_until};

/// On a line with a rate. Beyond this, the sender's TCP feels it.
const QUEUE_BYTES: u32 = 32 << 10;
const PACKET_BYTES: usize = 1400;
const UNLIMITED_READ_BYTES: usize = 256 << 10;
const MAX_CHUNKS_IN_FLIGHT: usize = 4096;
/// tokio's timers fire about this late.
const TIMER_LAG: Duration = Duration::from_millis(1);

static CARRIED_BYTES: AtomicU64 = AtomicU64::new(0);

#[derive(Clone, Copy)]
pub struct Line {
    pub round_trip: Duration,
    /// Each way.
    pub bits_per_second: Option<f64>,
    pub reset_every: Option<Duration>,
}

/// Runs until standard input ends, and then prints the bytes that crossed, both ways together.
pub async fn serve(listen: &str, target: &str, line: Line) -> Result<()> {
    let socket = line.socket()?;
    socket.set_reuseaddr(true)?;
    socket.bind(listen.parse()?)?;
    let mut input = tokio::io::stdin();
    tokio::select! {
        ended = accept(socket.listen(16)?, target, line) => ended?,
        _ = input.read_u8() => println!("{}", CARRIED_BYTES.load(Relaxed)),
    }
    Ok(())
}

async fn accept(listener: TcpListener, target: &str, line: Line) -> Result<()> {
    let (target, mut next_reset) = (target.parse()?, Instant::now());
    loop {
        let (near, _) = listener.accept().await?;
        let period = line.reset_every.unwrap_or(Duration::from_secs(86_400));
        while next_reset <= Instant::now() {
            next_reset += period;
        }
        tokio::spawn(async move {
            // TCP's own handshake.
            sleep(line.round_trip).await;
            let far = line.socket()?.connect(target).await?;
            let [(from_near, to_near), (from_far, to_far)] = [split(near)?, split(far)?];
            tokio::select! {
                ended = line.carry(from_near, to_far) => ended,
                ended = line.carry(from_far, to_near) => ended,
                () = sleep_until(next_reset) => Ok(()),
            }
        });
    }
}

fn split(socket: TcpStream) -> Result<(OwnedReadHalf, OwnedWriteHalf)> {
    socket.set_nodelay(true)?;
    socket.set_zero_linger()?;
    Ok(socket.into_split())
}

impl Line {
    fn socket(self) -> Result<TcpSocket> {
        let socket = TcpSocket::new_v4()?;
        if self.bits_per_second.is_some() {
            socket.set_recv_buffer_size(QUEUE_BYTES)?;
        }
        Ok(socket)
    }

    async fn carry(self, mut from: OwnedReadHalf, mut to: OwnedWriteHalf) -> Result<()> {
        let (chunks, mut in_flight) = mpsc::channel::<(Instant, Bytes)>(MAX_CHUNKS_IN_FLIGHT);
        let read = async move {
            let most_bytes = (self.bits_per_second).map_or(UNLIMITED_READ_BYTES, |_| PACKET_BYTES);
            let mut free_at = Instant::now();
            loop {
                let mut chunk = BytesMut::with_capacity(most_bytes);
                if from.read_buf(&mut chunk).await? == 0 {
                    return anyhow::Ok(());
                }
                let seconds = self
                    .bits_per_second
                    .map(|rate| 8.0 * chunk.len() as f64 / rate);
                free_at =
                    free_at.max(Instant::now()) + Duration::from_secs_f64(seconds.unwrap_or(0.0));
                chunks
                    .send((free_at + self.round_trip / 2, chunk.freeze()))
                    .await?;
                // It reads a little ahead, so that a late timer does not idle the line.
                if let Some(ahead) = free_at.checked_sub(Duration::from_millis(20))
                    && ahead > Instant::now()
                {
                    sleep_until(ahead).await;
                }
            }
        };
        let write = async move {
            while let Some((due, chunk)) = in_flight.recv().await {
                if due > Instant::now() + TIMER_LAG {
                    sleep_until(due - TIMER_LAG).await;
                }
                to.write_all(&chunk).await?;
                CARRIED_BYTES.fetch_add(chunk.len() as u64, Relaxed);
            }
            Ok(())
        };
        tokio::try_join!(read, write).map(drop)
    }
}

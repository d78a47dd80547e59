//! The socket work that all brokers' clients share: one connection at each end of the chain.

use crate::meter::{Meter, TICK};
use anyhow::{Result, bail};
use bytes::{Buf, BytesMut};
use std::{io::ErrorKind, time::Instant};
use tokio::{io::Interest, net::TcpStream};

const READ_BYTES: usize = 256 << 10;

/// A wire protocol, without I/O.
pub trait Protocol {
    fn greet(&mut self, publisher: &mut BytesMut, subscriber: &mut BytesMut);
    fn publish(&mut self, payload: &[u8], output: &mut BytesMut);
    /// Handles the packet at the start of `input`, from either connection, if it is whole.
    fn parse<'a>(&mut self, input: &'a [u8], output: &mut BytesMut) -> Result<Option<Packet<'a>>>;
}

pub struct Packet<'a> {
    pub length: usize,
    pub delivery: Option<&'a [u8]>,
}

struct Connection {
    socket: TcpStream,
    input: BytesMut,
    output: BytesMut,
}

pub async fn drive(
    mut protocol: impl Protocol,
    first: &str,
    last: &str,
    meter: &mut Meter,
) -> Result<()> {
    let (mut publisher, mut subscriber) =
        (Connection::to(first).await?, Connection::to(last).await?);
    protocol.greet(&mut publisher.output, &mut subscriber.output);
    let mut tick = tokio::time::interval(TICK);
    while !meter.is_done() {
        // The next message goes out before the last one's acknowledgement, as latency wants it.
        while publisher.flush()?
            && meter.send(|payload| protocol.publish(payload, &mut publisher.output))
        {}
        subscriber.flush()?;
        tokio::select! {
            ready = publisher.ready() => ready.and_then(|()| publisher.read(&mut protocol, meter))?,
            ready = subscriber.ready() => ready.and_then(|()| subscriber.read(&mut protocol, meter))?,
            _ = tick.tick() => meter.idle()?,
        }
    }
    Ok(())
}

impl Connection {
    async fn to(address: &str) -> Result<Self> {
        let socket = TcpStream::connect(address).await?;
        socket.set_nodelay(true)?;
        Ok(Self {
            socket,
            input: BytesMut::new(),
            output: BytesMut::new(),
        })
    }

    async fn ready(&self) -> Result<()> {
        let interest = match self.output.is_empty() {
            true => Interest::READABLE,
            false => Interest::READABLE | Interest::WRITABLE,
        };
        self.socket.ready(interest).await?;
        Ok(())
    }

    /// Writes what the socket takes, and says whether that was all.
    fn flush(&mut self) -> Result<bool> {
        while !self.output.is_empty() {
            match self.socket.try_write(&self.output) {
                Ok(written) => self.output.advance(written),
                Err(error) if error.kind() == ErrorKind::WouldBlock => return Ok(false),
                Err(error) => return Err(error.into()),
            }
        }
        Ok(true)
    }

    fn read(&mut self, protocol: &mut impl Protocol, meter: &mut Meter) -> Result<()> {
        self.input.reserve(READ_BYTES);
        match self.socket.try_read_buf(&mut self.input) {
            Ok(0) => bail!("the broker closed the connection"),
            Err(error) if error.kind() != ErrorKind::WouldBlock => return Err(error.into()),
            _ => {}
        }
        let now = Instant::now();
        while let Some(Packet { length, delivery }) =
            protocol.parse(&self.input, &mut self.output)?
        {
            if let Some(payload) = delivery {
                meter.receive(payload, now)?;
            }
            self.input.advance(length);
        }
        Ok(())
    }
}

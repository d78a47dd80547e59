//! The two ends of one flow, in either system.

use crate::broker::Protocol;
use crate::generated::{Consumer, Producer};
use crate::nats::Nats;
use anyhow::{Result, ensure};
use bytes::{Buf, Bytes, BytesMut};
use snaptree_proto::v1::SendRequest;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;

pub enum Sender {
    Snaptree(Producer),
    Nats(NatsClient),
}

pub enum Receiver {
    Snaptree(Box<Consumer>),
    Nats(NatsClient),
}

pub struct NatsClient {
    socket: TcpStream,
    subject: String,
    input: BytesMut,
}

impl Sender {
    /// NATS has no urgency.
    pub async fn send(&mut self, payloads: Vec<Bytes>, urgent: bool) -> Result<()> {
        match self {
            Self::Snaptree(producer) => {
                let request = |payload| SendRequest {
                    payload,
                    urgent,
                    ..SendRequest::default()
                };
                producer
                    .send(payloads.into_iter().map(request).collect())
                    .await
            }
            Self::Nats(client) => client.publish(&payloads).await,
        }
    }
}

impl Receiver {
    pub async fn receive(&mut self) -> Result<Vec<Bytes>> {
        match self {
            Self::Snaptree(consumer) => consumer.receive().await,
            Self::Nats(client) => client.receive().await,
        }
    }
}

impl NatsClient {
    pub async fn open(address: &str, subject: &str, subscribes: bool) -> Result<Self> {
        let mut socket = TcpStream::connect(address).await?;
        socket.set_nodelay(true)?;
        socket.write_all(crate::nats::CONNECT).await?;
        if subscribes {
            socket
                .write_all(format!("SUB {subject} 1\r\n").as_bytes())
                .await?;
        }
        let (subject, input) = (subject.to_owned(), BytesMut::new());
        Ok(Self {
            socket,
            subject,
            input,
        })
    }

    async fn publish(&mut self, payloads: &[Bytes]) -> Result<()> {
        let mut output = Vec::new();
        for payload in payloads {
            output.extend(format!("PUB {} {}\r\n", self.subject, payload.len()).bytes());
            output.extend_from_slice(payload);
            output.extend(b"\r\n");
        }
        Ok(self.socket.write_all(&output).await?)
    }

    async fn receive(&mut self) -> Result<Vec<Bytes>> {
        self.input.reserve(64 << 10);
        ensure!(
            self.socket.read_buf(&mut self.input).await? > 0,
            "the broker closed the connection"
        );
        let (mut payloads, mut pongs) = (Vec::new(), BytesMut::new());
        while let Some(packet) = Nats::core().parse(&self.input, &mut pongs)? {
            payloads.extend(packet.delivery.map(Bytes::copy_from_slice));
            self.input.advance(packet.length);
        }
        self.socket.write_all(&pongs).await?;
        Ok(payloads)
    }
}

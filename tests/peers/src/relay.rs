//! The floor: servers that hand their upstream's gRPC stream on, and promise nothing.
//!
//! The client is the first relay's upstream, so a message crosses as many sockets as in a broker
//! chain. A batch travels as one chunk of bytes.

use crate::meter::{Meter, TICK};
use anyhow::{Context, Result};
use bytes::Bytes;
use generated::{
    relay_client::RelayClient,
    relay_server::{Relay, RelayServer},
};
use std::{sync::Mutex, time::Instant};
use tokio::sync::mpsc;
use tokio_stream::wrappers::UnboundedReceiverStream;
use tonic::{
    Request, Response, Status, Streaming,
    transport::{Endpoint, Server},
};

mod generated {
    include!(concat!(env!("OUT_DIR"), "/peers.Relay.rs"));
}

const STREAM_WINDOW_BYTES: u32 = 4 << 20;
const CONNECTION_WINDOW_BYTES: u32 = 8 << 20;
const FRAME_BYTES: u32 = 1 << 20;

#[derive(Clone, PartialEq, prost::Message)]
pub struct Chunk {
    #[prost(bytes = "bytes", tag = "1")]
    bytes: Bytes,
}

struct Forwarder(String);

struct Source(Mutex<Option<mpsc::UnboundedReceiver<Result<Chunk, Status>>>>);

#[tonic::async_trait]
impl Relay for Forwarder {
    type PullStream = Streaming<Chunk>;

    async fn pull(&self, _: Request<Chunk>) -> Result<Response<Self::PullStream>, Status> {
        let upstream = pull(&self.0)
            .await
            .map_err(|error| Status::unavailable(format!("{error:#}")))?;
        Ok(Response::new(upstream))
    }
}

#[tonic::async_trait]
impl Relay for Source {
    type PullStream = UnboundedReceiverStream<Result<Chunk, Status>>;

    async fn pull(&self, _: Request<Chunk>) -> Result<Response<Self::PullStream>, Status> {
        let chunks = self.0.lock().ok().and_then(|mut chunks| chunks.take());
        let chunks = chunks.ok_or_else(|| Status::already_exists("it can be pulled once"))?;
        Ok(Response::new(chunks.into()))
    }
}

pub async fn serve(address: &str, upstream: &str) -> Result<()> {
    listen(address.parse()?, Forwarder(upstream.to_owned())).await
}

pub async fn drive(own_address: &str, last: &str, meter: &mut Meter) -> Result<()> {
    // Bounded by the meter's window.
    let (chunks, queued) = mpsc::unbounded_channel();
    tokio::spawn(listen(
        own_address.parse()?,
        Source(Mutex::new(Some(queued))),
    ));
    let mut arrivals = pull(last).await?;
    let mut tick = tokio::time::interval(TICK);
    let mut batch = Vec::new();
    while !meter.is_done() {
        while meter.send(|payload| batch.extend_from_slice(payload)) {
            let next = Vec::with_capacity(batch.len());
            chunks.send(Ok(Chunk {
                bytes: std::mem::replace(&mut batch, next).into(),
            }))?;
        }
        tokio::select! {
            chunk = arrivals.message() => {
                let now = Instant::now();
                for payload in chunk?.context("the stream ended")?.bytes.chunks(meter.payload_bytes()) {
                    meter.receive(payload, now)?;
                }
            }
            _ = tick.tick() => meter.idle()?,
        }
    }
    Ok(())
}

async fn listen(address: std::net::SocketAddr, relay: impl Relay) -> Result<()> {
    let server = Server::builder()
        .tcp_nodelay(true)
        .max_frame_size(FRAME_BYTES);
    Ok(server.serve(address, RelayServer::new(relay)).await?)
}

async fn pull(address: &str) -> Result<Streaming<Chunk>> {
    let channel = Endpoint::from_shared(format!("http://{address}"))?
        .tcp_nodelay(true)
        .initial_stream_window_size(STREAM_WINDOW_BYTES)
        .initial_connection_window_size(CONNECTION_WINDOW_BYTES)
        .max_frame_size(FRAME_BYTES)
        .connect()
        .await?;
    Ok(RelayClient::new(channel)
        .pull(Chunk::default())
        .await?
        .into_inner())
}

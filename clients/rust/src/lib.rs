//! Sends and receives through a snaptree node, with one cheap call a message. It batches,
//! reconnects and retries by itself, so that a node's crash repeats and loses nothing.
//!
//! ```no_run
//! # async fn example() -> Result<(), snaptree_client::Error> {
//! let node = snaptree_client::connect("127.0.0.1:7400").await?;
//! node.send("n6", b"hello").await;
//! node.flush().await?;
//! let mut inbox = node.receive("").await?;
//! while let Some(message) = inbox.next().await? {
//!     println!("{} says {:?}", message.source(), message.payload);
//!     message.ack();
//! }
//! # Ok(())
//! # }
//! ```

mod client;
mod connection;
mod consumer;
mod error;
mod lane;
mod message;
mod options;
mod outbox;
mod replies;
mod settler;
mod ticket;

pub use client::{Client, Sender, connect};
pub use consumer::Consumer;
pub use error::{Error, ErrorKind};
pub use message::Message;
pub use options::{ConnectOptions, ReceiveOptions, SendOptions};
pub use snaptree_proto::v1::Member;
pub use ticket::{Accepted, Ticket, Tickets};

use std::sync::{Mutex, MutexGuard, PoisonError};

/// No holder of these locks leaves its value half changed.
fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

fn random_name() -> String {
    format!("{:032x}", rand::random::<u128>())
}

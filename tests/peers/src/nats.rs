//! NATS core, and JetStream with asynchronous publishing, message ids and a pull consumer.

use crate::broker::{Packet, Protocol};
use anyhow::{Context, Result, bail, ensure};
use bytes::{BufMut, BytesMut};
use std::fmt::Write;

pub const CONNECT: &[u8] =
    b"CONNECT {\"verbose\":false,\"pedantic\":false,\"headers\":true,\"echo\":false}\r\n";
/// The stream and the consumer that `brokers.py` makes on the last server.
const PULL: &str = "$JS.API.CONSUMER.MSG.NEXT.S3.C";
/// Two pulls of this size are outstanding, so that the consumer never waits for one.
const PULL_MESSAGES: u64 = 4096;

pub struct Nats {
    is_jetstream: bool,
    published: u64,
    delivered: u64,
    /// The line before each payload, which never changes.
    preamble: String,
}

impl Nats {
    pub fn core() -> Self {
        Self {
            is_jetstream: false,
            published: 0,
            delivered: 0,
            preamble: String::new(),
        }
    }

    pub fn jetstream() -> Self {
        Self {
            is_jetstream: true,
            ..Self::core()
        }
    }
}

impl Protocol for Nats {
    fn greet(&mut self, publisher: &mut BytesMut, subscriber: &mut BytesMut) {
        publisher.put_slice(CONNECT);
        subscriber.put_slice(CONNECT);
        if self.is_jetstream {
            publisher.put_slice(b"SUB acks 2\r\n");
            subscriber.put_slice(b"SUB pulled 1\r\n");
            pull(subscriber);
            pull(subscriber);
        } else {
            subscriber.put_slice(b"SUB t 1\r\n");
        }
    }

    fn publish(&mut self, payload: &[u8], output: &mut BytesMut) {
        const HEADER_BYTES: usize = "NATS/1.0\r\nNats-Msg-Id: 12345678\r\n\r\n".len();
        if self.preamble.is_empty() {
            self.preamble = match self.is_jetstream {
                true => format!(
                    "HPUB t acks {HEADER_BYTES} {}\r\n",
                    HEADER_BYTES + payload.len()
                ),
                false => format!("PUB t {}\r\n", payload.len()),
            };
        }
        output.put_slice(self.preamble.as_bytes());
        if self.is_jetstream {
            self.published += 1;
            let _ = write!(
                output,
                "NATS/1.0\r\nNats-Msg-Id: {:08x}\r\n\r\n",
                self.published
            );
        }
        output.put_slice(payload);
        output.put_slice(b"\r\n");
    }

    fn parse<'a>(&mut self, input: &'a [u8], output: &mut BytesMut) -> Result<Option<Packet<'a>>> {
        let Some(line_bytes) = memchr::memchr(b'\n', input).map(|end| end + 1) else {
            return Ok(None);
        };
        let mut words = input[..line_bytes - 2].split(|&byte| byte == b' ');
        let has_headers = match words.next().unwrap_or_default() {
            b"MSG" => false,
            b"HMSG" => true,
            b"-ERR" => bail!("{}", String::from_utf8_lossy(&input[..line_bytes])),
            other => {
                if other == b"PING" {
                    output.put_slice(b"PONG\r\n");
                }
                return Ok(Some(Packet {
                    length: line_bytes,
                    delivery: None,
                }));
            }
        };
        let total_bytes = number(words.next_back())?;
        let header_bytes = if has_headers {
            number(words.next_back())?
        } else {
            0
        };
        let length = line_bytes + total_bytes + 2;
        if input.len() < length {
            return Ok(None);
        }
        let payload = &input[line_bytes + header_bytes..length - 2];
        if words.nth(1) == Some(b"2") {
            ensure!(
                !payload.starts_with(b"{\"error"),
                "{}",
                String::from_utf8_lossy(payload)
            );
            return Ok(Some(Packet {
                length,
                delivery: None,
            }));
        }
        if self.is_jetstream {
            let status = || String::from_utf8_lossy(&input[..length]).into_owned();
            let reply = words
                .next()
                .filter(|reply| !reply.is_empty())
                .with_context(status)?;
            [b"PUB ", reply, b" 0\r\n\r\n"]
                .iter()
                .for_each(|part| output.put_slice(part));
            self.delivered += 1;
            if self.delivered.is_multiple_of(PULL_MESSAGES) {
                pull(output);
            }
        }
        Ok(Some(Packet {
            length,
            delivery: Some(payload),
        }))
    }
}

fn pull(output: &mut BytesMut) {
    let request = format!("{{\"batch\":{PULL_MESSAGES}}}");
    let _ = write!(
        output,
        "PUB {PULL} pulled {}\r\n{request}\r\n",
        request.len()
    );
}

fn number(word: Option<&[u8]>) -> Result<usize> {
    Ok(std::str::from_utf8(word.context("a size is missing")?)?.parse()?)
}

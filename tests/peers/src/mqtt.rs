//! MQTT 3.1.1 at QoS 2, with any number of messages in flight.

use crate::broker::{Packet, Protocol};
use anyhow::Result;
use bytes::{BufMut, BytesMut};

const CONNECT: u8 = 0x10;
const PUBLISH_QOS_2: u8 = 0x34;
const PUBREC: u8 = 0x50;
const PUBREL: u8 = 0x62;
const PUBCOMP: u8 = 0x70;
const SUBSCRIBE: u8 = 0x82;
/// With its length before it.
const TOPIC: &[u8] = b"\0\x01t";

#[derive(Default)]
pub struct Mqtt {
    packet_id: u16,
}

impl Protocol for Mqtt {
    fn greet(&mut self, publisher: &mut BytesMut, subscriber: &mut BytesMut) {
        // Version 4, a clean session, no keep-alive, and a client id of one letter.
        let connect = b"\0\x04MQTT\x04\x02\0\0\0\x01";
        put_packet(publisher, CONNECT, &[connect, b"p"]);
        put_packet(subscriber, CONNECT, &[connect, b"s"]);
        put_packet(subscriber, SUBSCRIBE, &[&[0, 1], TOPIC, &[2]]);
    }

    fn publish(&mut self, payload: &[u8], output: &mut BytesMut) {
        self.packet_id = self.packet_id.checked_add(1).unwrap_or(1);
        put_packet(
            output,
            PUBLISH_QOS_2,
            &[TOPIC, &self.packet_id.to_be_bytes(), payload],
        );
    }

    fn parse<'a>(&mut self, input: &'a [u8], output: &mut BytesMut) -> Result<Option<Packet<'a>>> {
        let Some(digits) = input
            .iter()
            .skip(1)
            .position(|digit| digit & 0x80 == 0)
            .map(|last| last + 1)
        else {
            return Ok(None);
        };
        let body_bytes = input[1..=digits]
            .iter()
            .rev()
            .fold(0, |sum, digit| sum << 7 | usize::from(digit & 0x7f));
        let length = 1 + digits + body_bytes;
        let Some(body) = input.get(1 + digits..length) else {
            return Ok(None);
        };
        let mut delivery = None;
        match input[0] {
            PUBLISH_QOS_2 => {
                let (packet_id, payload) = body[TOPIC.len()..].split_at(2);
                put_packet(output, PUBREC, &[packet_id]);
                delivery = Some(payload);
            }
            PUBREC => put_packet(output, PUBREL, &[body]),
            PUBREL => put_packet(output, PUBCOMP, &[body]),
            _ => {}
        }
        Ok(Some(Packet { length, delivery }))
    }
}

fn put_packet(output: &mut BytesMut, kind: u8, parts: &[&[u8]]) {
    output.put_u8(kind);
    let mut length: usize = parts.iter().map(|part| part.len()).sum();
    while length >= 0x80 {
        output.put_u8(length as u8 | 0x80);
        length >>= 7;
    }
    output.put_u8(length as u8);
    parts.iter().for_each(|part| output.put_slice(part));
}

"""The messages of `messaging.proto`, without generated code, which would tie it to one protobuf."""

from collections.abc import Mapping
from typing import Any

from google.protobuf import descriptor_pb2, descriptor_pool, message_factory

# A type that ends in [] is repeated. A map is a list of entries.
FIELDS = {
    "Entry": [("key", 1, "string"), ("value", 2, "string")],
    "SendResult": [
        ("id", 1, "fixed64"),
        ("code", 2, "int32"),
        ("error", 3, "string"),
        ("duplicate", 4, "bool"),
    ],
    "SendResults": [("results", 1, "SendResult[]"), ("all_accepted", 2, "bool")],
    "ReceiveRequest": [
        ("channel", 1, "string"),
        ("limit", 3, "uint64"),
        ("max_unacked", 4, "uint32"),
        ("ack_timeout_ms", 5, "uint32"),
        ("max_deliveries", 6, "uint32"),
    ],
    "Message": [
        ("id", 1, "fixed64"),
        ("source", 2, "string"),
        ("payload", 3, "bytes"),
        ("receipt", 4, "fixed64"),
        ("redelivered", 5, "bool"),
        ("headers", 6, "Entry[]"),
        ("sent_at_ms", 7, "uint64"),
        ("delivery_count", 8, "uint32"),
    ],
    "ReceiveResponse": [("messages", 1, "Message[]")],
    "AckRequest": [("receipts", 1, "fixed64[]")],
    "RejectRequest": [
        ("receipts", 1, "fixed64[]"),
        ("retry_after_ms", 2, "uint32"),
        ("dead_letter", 3, "bool"),
    ],
    "Member": [("name", 1, "string"), ("reachable", 2, "bool"), ("leaving", 3, "bool")],
    "ListMembersResponse": [("members", 1, "Member[]"), ("node", 2, "string")],
}


def _build() -> dict[str, Any]:
    file = descriptor_pb2.FileDescriptorProto(name="client.proto", syntax="proto3")
    for message, fields in FIELDS.items():
        described = file.message_type.add(name=message)
        for name, number, kind in fields:
            field, element = (
                described.field.add(name=name, number=number),
                kind.removesuffix("[]"),
            )
            field.label = (
                field.LABEL_OPTIONAL if element == kind else field.LABEL_REPEATED
            )
            if element in FIELDS:
                field.type, field.type_name = field.TYPE_MESSAGE, f".{element}"
            else:
                field.type = getattr(field, f"TYPE_{element.upper()}")
    pool = descriptor_pool.DescriptorPool()
    pool.AddSerializedFile(file.SerializeToString())
    return {
        name: message_factory.GetMessageClass(pool.FindMessageTypeByName(name))
        for name in FIELDS
    }


TYPES = _build()


# Requests are written by hand, which costs a third of what building them as objects does.
def _varint(value: int) -> bytes:
    encoded = bytearray()
    while value > 0x7F:
        encoded.append(value & 0x7F | 0x80)
        value >>= 7
    return bytes([*encoded, value])


def _number(field: int, value: int) -> bytes:
    return bytes([field << 3]) + _varint(value) if value else b""


def _head(field: int, length: int) -> bytes:
    return bytes([field << 3 | 2]) + _varint(length)


def _text(field: int, text: str) -> bytes:
    encoded = text.encode()
    return _head(field, len(encoded)) + encoded if encoded else b""


def request_head(payload_bytes: int, extras: bytes = b"") -> bytes:
    """All of one of a `SendBatch`'s requests that goes before its payload."""
    before = extras + _head(2, payload_bytes)
    return _head(1, len(before) + payload_bytes) + before


class _PlainHeads(dict[int, bytes]):
    def __missing__(self, payload_bytes: int) -> bytes:
        head = request_head(payload_bytes)
        if payload_bytes < 4096:
            self[payload_bytes] = head
        return head


PLAIN_HEADS = _PlainHeads()


def extras(
    key: str,
    headers: Mapping[str, str],
    ttl_ms: int,
    urgent: bool,
    confirm_channel: str,
) -> bytes:
    entries = (_text(1, name) + _text(2, value) for name, value in headers.items())
    encoded = b"".join(_head(5, len(entry)) + entry for entry in entries)
    return (
        _text(4, key)
        + encoded
        + _number(6, ttl_ms)
        + _number(7, urgent)
        + _text(8, confirm_channel)
    )


def batch_fields(destination: str, channel: str, producer: str, sequence: int) -> bytes:
    return (
        _text(2, destination)
        + _text(3, channel)
        + _text(4, producer)
        + _number(5, sequence)
    )

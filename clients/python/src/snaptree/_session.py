"""What the blocking and the asyncio form share. Nothing here waits, but for unary calls."""

import math
import secrets
import weakref
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Generic, TypeVar

import grpc

from . import _errors, _lane, _wire
from ._connection import Connection
from ._inbox import Inbox, Stream
from ._outbox import BATCH_BYTES, BATCH_MESSAGES, Address, Batch, Outbox
from ._settler import Settler
from ._waiting import Condition, spawn

Payload = bytes | bytearray | memoryview | str
Headers = Mapping[str, str] | None
# A reply that nobody awaits any more must not stay for ever. This much allows for clocks.
REPLY_TTL_MARGIN_S = 600
DAY_S = 86_400


@dataclass(frozen=True)
class Member:
    name: str
    reachable: bool
    leaving: bool


def milliseconds(name: str, seconds: float, most: float) -> int:
    if not 0 <= seconds <= most:
        raise _errors.Invalid(f"{name} is {seconds} seconds; give 0 to {most}")
    return math.ceil(1000 * seconds)


class BaseMessage:
    """One that is neither acknowledged nor rejected is offered again when its consumer ends."""

    __slots__ = ("_raw", "_session", "_stream", "payload")

    def __init__(self, raw: Any, stream: Stream, session: "Session") -> None:
        self._raw, self._stream, self._session = raw, stream, session
        self.payload: bytes = raw.payload

    @property
    def source(self) -> str:
        return str(self._raw.source)

    @property
    def id(self) -> int:
        """Unique among those of its source."""
        return int(self._raw.id)

    @property
    def headers(self) -> dict[str, str]:
        return {entry.key: entry.value for entry in self._raw.headers}

    @property
    def sent_at_ms(self) -> int:
        """Since 1970, by the source's clock. 0 if that node is too old to say."""
        return int(self._raw.sent_at_ms)

    @property
    def delivery_count(self) -> int:
        return int(self._raw.delivery_count or 1 + self.redelivered)

    @property
    def redelivered(self) -> bool:
        return bool(self._raw.redelivered)

    def ack(self) -> None:
        """Returns at once. The client tells the node, through any break."""
        stream = self._stream
        settler = stream.settler
        settler.acknowledged.append(self._raw.receipt)
        if stream.is_broken:
            stream.inbox.in_doubt.add(self._raw.receipt)
        if not settler.is_stirred:
            settler.stir()

    def reject(self, retry_after: float = 0, *, dead_letter: bool = False) -> None:
        """Has it offered again after so many seconds, or gives it up for good."""
        delay_ms = 0 if dead_letter else milliseconds("retry_after", retry_after, DAY_S)
        self._stream.settler.rejected.append((delay_ms, dead_letter, self._raw.receipt))
        self._stream.settler.stir()

    def _way_back(self, headers: Headers) -> tuple[str, dict[str, str], float | None]:
        """The channel, headers and time to live of a reply."""
        asked = self.headers
        if "reply-to" not in asked:
            raise _errors.Invalid(
                "this message is no request: it has no `reply-to` header"
            )
        ttl_ms = asked.get("reply-ttl-ms", "")
        echoed = {name: asked[name] for name in ["request-id"] if name in asked}
        return (
            asked["reply-to"],
            {**(headers or {}), **echoed},
            int(ttl_ms) / 1000 if ttl_ms.isdecimal() else None,
        )

    def __repr__(self) -> str:
        return f"<message {self.id} from {self.source}, of {len(self.payload)} bytes>"


M = TypeVar("M", bound=BaseMessage)


class BaseTicket:
    __slots__ = ("_place", "_session")

    def __init__(self, place: tuple[Batch, int], session: "Session") -> None:
        self._place, self._session = place, session

    def _is_answered(self) -> bool:
        return self._place[0].is_answered()

    def _is_refused(self) -> bool:
        batch, index = self._place
        return batch.is_answered() and bool(batch.error or batch.results[index].code)

    def _id(self) -> int:
        """Raises the refusal, if it was one."""
        batch, index = self._place
        return batch.id_of(index)


class BaseConsumer(Generic[M]):
    def __init__(
        self,
        session: "Session",
        request: Any,
        kind: type[M],
        timeout: float | None = None,
    ) -> None:
        self._session, self._kind, self._timeout = session, kind, timeout
        self._inbox = Inbox(session.connection, session.settler, request)
        self._closer = weakref.finalize(self, self._inbox.close)

    def close(self) -> None:
        """Gives back what it has not acknowledged. Dropping it does the same."""
        self._closer()

    def _take(self) -> M | None:
        inbox = self._inbox
        stream = inbox.stream
        if inbox.left > 0 and not stream.is_broken:
            for raw in inbox.messages:
                if inbox.in_doubt and raw.receipt in inbox.in_doubt:
                    continue
                inbox.left -= 1
                return self._kind(raw, stream, self._session)
        return None


class Session:
    def __init__(self, connection: Connection) -> None:
        self.connection, self.signal = connection, connection.signal
        self.outbox = Outbox(connection, _lane.serve)
        self.settler = Settler(connection)
        self._reply_channel = ""
        # By request: its reply, once that has come.
        self.replies: dict[str, BaseMessage | _errors.Error | None] = {}

    def push(
        self,
        address: Address,
        payload: Payload,
        headers: Headers,
        ttl: float | None,
        key: str,
        confirm_channel: str,
    ) -> tuple[Batch, int] | None:
        """Gives the message's batch and its place in it, unless there is no room."""
        if type(payload) is not bytes:
            payload = (
                payload.encode()
                if isinstance(payload, str)
                else memoryview(payload).tobytes()
            )
        size, needs_new_node = len(payload), False
        if headers or key or confirm_channel or address[2] or ttl is not None:
            ttl_ms = (
                0 if ttl is None else max(1, milliseconds("ttl", ttl, 3650 * DAY_S))
            )
            head = _wire.request_head(
                size,
                _wire.extras(key, headers or {}, ttl_ms, address[2], confirm_channel),
            )
            needs_new_node = bool(headers or ttl_ms or confirm_channel)
            size += len(head)
        else:
            head = _wire.PLAIN_HEADS[size]
        with self.signal.lock:
            line = self.outbox.lines.get(address)
            batch = line.open if line else None
            if (
                batch is None
                or batch.count == BATCH_MESSAGES
                or len(batch.requests) + size > BATCH_BYTES
                or batch.needs_new_node is not needs_new_node
            ):
                # Here, so that a wrong type is the caller's error.
                _wire.batch_fields(address[0], address[1], "", 0)
                batch = self.outbox.begin_batch(address, needs_new_node)
                if batch is None:
                    return None
            batch.requests += head + payload
            batch.count += 1
            if key:
                batch.keyed += 1
            return batch, batch.count - 1

    def flushed(self) -> Condition:
        sent, settled = self.outbox.flushed(), self.settler.flushed()
        return lambda: sent() and settled()

    def end_flush(self, is_flushed: bool) -> None:
        if not is_flushed:
            raise _errors.TimedOut("the node has not yet answered for everything")
        self.outbox.raise_error()
        self.settler.raise_error()

    def close(self) -> None:
        self.connection.close()
        self.settler.stir()

    def check(self, timeout: float) -> None:
        try:
            try:
                self.roster(timeout)
            except _errors.Unsupported:
                self.connection.call("Ack", b"", timeout)
        except BaseException as error:
            self.close()
            if isinstance(error, grpc.RpcError):
                raise _errors.of_call(error) from None
            raise

    def roster(self, timeout: float = 15) -> tuple[str, list[Member]]:
        """The node's own name, and the members."""
        try:
            reply = self.connection.call("ListMembers", b"", timeout)
        except grpc.RpcError as error:
            raise _errors.of_call(error) from None
        roster = _wire.TYPES["ListMembersResponse"].FromString(reply)
        return roster.node, [
            Member(it.name, it.reachable, it.leaving) for it in roster.members
        ]

    def others(self) -> list[str]:
        own, members = self.roster()
        return [it.name for it in members if it.name != own and not it.leaving]

    def expect_reply(self, kind: type[BaseMessage], timeout: float) -> dict[str, str]:
        """The headers of a request. Its `request-id` must be taken out of `replies` in the end."""
        ttl_ms, name = (
            milliseconds("timeout", timeout, 365 * DAY_S) + 1000 * REPLY_TTL_MARGIN_S,
            secrets.token_hex(8),
        )
        with self.signal.lock:
            if not self._reply_channel:
                channel = self._reply_channel = f"reply.{secrets.token_hex(16)}"
                spawn(lambda: self._hand_out(channel, kind))
            self.replies[name] = None
            return {
                "reply-to": self._reply_channel,
                "request-id": name,
                "reply-ttl-ms": str(ttl_ms),
            }

    def take_reply(self, name: str, kind: type[M], to: str) -> M:
        reply = self.replies.get(name)
        if isinstance(reply, kind):
            return reply
        raise (
            reply
            if isinstance(reply, _errors.Error)
            else _errors.TimedOut(f"no reply from {to} in time")
        )

    def forget_reply(self, name: str) -> None:
        with self.signal.lock:
            del self.replies[name]

    def _hand_out(self, channel: str, kind: type[BaseMessage]) -> None:
        consumer = BaseConsumer(self, subscription(channel), kind)
        try:
            while (
                self.signal.wait(consumer._inbox.has_news)
                and not consumer._inbox.is_over()
            ):
                consumer._inbox.turn_page()
                while message := consumer._take():
                    message.ack()
                    with self.signal.lock:
                        if (
                            name := message.headers.get("request-id", "")
                        ) in self.replies:
                            self.replies[name] = message
                            self.signal.notify()
            raise _errors.Closed("the client is closed")
        except _errors.Error as error:
            with self.signal.lock:
                self.replies = {
                    name: reply or error for name, reply in self.replies.items()
                }
                self._reply_channel = ""
                self.signal.notify()


def subscription(
    channel: str,
    limit: int | None = None,
    max_unacked: int | None = None,
    ack_timeout: float | None = None,
    max_deliveries: int | None = None,
) -> Any:
    for name, value in [
        ("limit", limit),
        ("max_unacked", max_unacked),
        ("max_deliveries", max_deliveries),
    ]:
        if value is not None and not 0 < value < 1 << 32:
            raise _errors.Invalid(f"{name} is {value}; give 1 or more, or leave it out")
    return _wire.TYPES["ReceiveRequest"](
        channel=channel,
        limit=limit,
        max_unacked=max_unacked or int(bool(ack_timeout)),
        ack_timeout_ms=milliseconds("ack_timeout", ack_timeout or 0, DAY_S),
        max_deliveries=max_deliveries,
    )

"""The form for threads. A client may be shared between them, and a consumer may not."""

import os
from collections.abc import Iterable
from types import TracebackType

from . import _errors
from ._connection import Connection
from ._session import (
    BaseConsumer,
    BaseMessage,
    BaseTicket,
    Headers,
    Member,
    Payload,
    Session,
    subscription,
)

# For what is unanswered when a block is left by an exception.
LAST_PATIENCE_S = 2


class Ticket(BaseTicket):
    """Stands for a message until the node has answered. It may be dropped."""

    __slots__ = ()

    def result(self, timeout: float | None = None) -> int:
        """Gives the message's id once the node has taken responsibility, or raises its refusal."""
        if not self._session.signal.wait(self._is_answered, timeout):
            raise _errors.TimedOut("the node has not yet answered")
        return self._id()


class Message(BaseMessage):
    __slots__ = ()

    def reply(self, payload: Payload, *, headers: Headers = None) -> Ticket:
        """Answers a request. It does not acknowledge."""
        channel, headers, ttl = self._way_back(headers)
        return Client(self._session).send(
            self.source, payload, channel=channel, headers=headers, ttl=ttl
        )


class Consumer(BaseConsumer[Message]):
    """A message that it has acknowledged is not handed to it again after a reconnection."""

    def __iter__(self) -> "Consumer":
        return self

    def __next__(self) -> Message:
        while (message := self._take()) is None:
            self._session.settler.raise_error()
            has_news = self._session.signal.wait(self._inbox.has_news, self._timeout)
            if not has_news or self._inbox.is_over():
                self.close()
                self._session.signal.wait(
                    self._session.settler.flushed(), self._timeout
                )
                raise StopIteration
            self._inbox.turn_page()
        return message


class Client:
    """The way to one node; see `connect`. All times are in seconds."""

    def __init__(self, session: Session) -> None:
        self._session = session

    def send(
        self,
        to: str,
        payload: Payload,
        *,
        channel: str = "",
        headers: Headers = None,
        ttl: float | None = None,
        urgent: bool = False,
        key: str = "",
        confirm_channel: str = "",
    ) -> Ticket:
        """Returns at once, unless 4 MiB wait for that destination and channel, or 64 MiB in all."""
        session, address = self._session, (to, channel, urgent)
        while (
            place := session.push(address, payload, headers, ttl, key, confirm_channel)
        ) is None:
            self._wait_for_room(address)
        return Ticket(place, session)

    def _wait_for_room(self, address: tuple[str, str, bool]) -> None:
        self._session.signal.wait(lambda: self._session.outbox.has_room(address))

    def send_to_many(
        self,
        to: Iterable[str],
        payload: Payload,
        *,
        channel: str = "",
        headers: Headers = None,
        ttl: float | None = None,
        urgent: bool = False,
        key: str = "",
        confirm_channel: str = "",
    ) -> dict[str, Ticket]:
        """A message for each."""
        return {
            name: self.send(
                name,
                payload,
                channel=channel,
                headers=headers,
                ttl=ttl,
                urgent=urgent,
                key=key,
                confirm_channel=confirm_channel,
            )
            for name in dict.fromkeys([to] if isinstance(to, str) else to)
        }

    def send_to_all(
        self,
        payload: Payload,
        *,
        channel: str = "",
        headers: Headers = None,
        ttl: float | None = None,
        urgent: bool = False,
        key: str = "",
        confirm_channel: str = "",
    ) -> dict[str, Ticket]:
        """To every member but this node, and those that are leaving."""
        others = self._session.others()
        return self.send_to_many(
            others,
            payload,
            channel=channel,
            headers=headers,
            ttl=ttl,
            urgent=urgent,
            key=key,
            confirm_channel=confirm_channel,
        )

    def flush(self, timeout: float | None = None) -> None:
        """Waits until the node has all that was sent and acknowledged so far, however long it is
        down. Raises the first refusal since the last flush."""
        session = self._session
        session.end_flush(session.signal.wait(session.flushed(), timeout))

    def request(
        self,
        to: str,
        payload: Payload,
        *,
        channel: str = "",
        timeout: float = 30,
        headers: Headers = None,
        ttl: float | None = None,
        urgent: bool = False,
    ) -> Message:
        """Sends a message, and awaits its consumer's `reply`."""
        session = self._session
        way_back = session.expect_reply(Message, timeout)
        name, headers = way_back["request-id"], {**(headers or {}), **way_back}
        try:
            ticket = self.send(
                to, payload, channel=channel, headers=headers, ttl=ttl, urgent=urgent
            )
            session.signal.wait(
                lambda: session.replies[name] or ticket._is_refused(), timeout
            )
            if ticket._is_refused():
                ticket._id()
            return session.take_reply(name, Message, to)
        finally:
            session.forget_reply(name)

    def receive(
        self,
        channel: str = "",
        *,
        limit: int | None = None,
        timeout: float | None = None,
        max_unacked: int | None = None,
        ack_timeout: float | None = None,
        max_deliveries: int | None = None,
    ) -> Consumer:
        """Iterates over a channel, until `limit` messages or a silence of `timeout`.

        What is not acknowledged `ack_timeout` after the node has offered it goes to another
        consumer; `max_unacked` is then 1 unless it is given. What has been offered
        `max_deliveries` times becomes a dead letter.
        """
        request = subscription(channel, limit, max_unacked, ack_timeout, max_deliveries)
        return Consumer(self._session, request, Message, timeout)

    def members(self) -> list[Member]:
        return self._session.roster()[1]

    def close(self, timeout: float | None = None) -> None:
        """Flushes first."""
        try:
            self.flush(timeout)
        finally:
            self._session.close()

    def __enter__(self) -> "Client":  # noqa: PYI034 (3.10 has no Self)
        return self

    def __exit__(
        self,
        kind: type[BaseException] | None,
        error: BaseException | None,
        traceback: TracebackType | None,
    ) -> None:
        try:
            self.close(LAST_PATIENCE_S if error else None)
        except _errors.Error:
            if not error:
                raise


def connect(
    address: str,
    *,
    token: str | None = None,
    ca_file: str | os.PathLike[str] | None = None,
    tls_name: str | None = None,
    timeout: float = 10,
) -> Client:
    """Connects to a node's `Messaging` listener at `host:port`. `ca_file` turns TLS on, and
    `tls_name` is the name in the node's certificate, if that is not the host's.

    It fails if the node cannot be reached now. Later breaks are mended unasked.
    """
    session = Session(Connection(address, token, ca_file, tls_name))
    session.check(timeout)
    return Client(session)

"""The form for asyncio, with the names of `snaptree`. Any wait may be cancelled, and loses nothing."""

import asyncio
import os
from collections.abc import AsyncIterator, Iterable
from contextlib import asynccontextmanager
from types import TracebackType

from . import _errors
from ._blocking import LAST_PATIENCE_S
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

__all__ = ["Client", "Consumer", "Message", "Ticket", "connect"]


class Ticket(BaseTicket):
    __slots__ = ()

    async def result(self, timeout: float | None = None) -> int:
        if not await self._session.signal.wait_async(self._is_answered, timeout):
            raise _errors.TimedOut("the node has not yet answered")
        return self._id()


class Message(BaseMessage):
    __slots__ = ()

    async def reply(self, payload: Payload, *, headers: Headers = None) -> Ticket:
        channel, headers, ttl = self._way_back(headers)
        return await Client(self._session).send(
            self.source, payload, channel=channel, headers=headers, ttl=ttl
        )


class Consumer(BaseConsumer[Message]):
    def __aiter__(self) -> "Consumer":
        return self

    async def __anext__(self) -> Message:
        while (message := self._take()) is None:
            self._session.settler.raise_error()
            has_news = await self._session.signal.wait_async(
                self._inbox.has_news, self._timeout
            )
            if not has_news or self._inbox.is_over():
                self.close()
                await self._session.signal.wait_async(
                    self._session.settler.flushed(), self._timeout
                )
                raise StopAsyncIteration
            self._inbox.turn_page()
        return message


class Client:
    def __init__(self, session: Session) -> None:
        self._session = session

    async def send(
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
        session, address = self._session, (to, channel, urgent)
        while (
            place := session.push(address, payload, headers, ttl, key, confirm_channel)
        ) is None:
            await self._wait_for_room(address)
        return Ticket(place, session)

    async def _wait_for_room(self, address: tuple[str, str, bool]) -> None:
        await self._session.signal.wait_async(
            lambda: self._session.outbox.has_room(address)
        )

    async def send_to_many(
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
        return {
            name: await self.send(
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

    async def send_to_all(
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
        others = await asyncio.to_thread(self._session.others)
        return await self.send_to_many(
            others,
            payload,
            channel=channel,
            headers=headers,
            ttl=ttl,
            urgent=urgent,
            key=key,
            confirm_channel=confirm_channel,
        )

    async def flush(self, timeout: float | None = None) -> None:
        session = self._session
        session.end_flush(await session.signal.wait_async(session.flushed(), timeout))

    async def request(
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
        session = self._session
        way_back = session.expect_reply(Message, timeout)
        name, headers = way_back["request-id"], {**(headers or {}), **way_back}
        try:
            ticket = await self.send(
                to, payload, channel=channel, headers=headers, ttl=ttl, urgent=urgent
            )
            await session.signal.wait_async(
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
        request = subscription(channel, limit, max_unacked, ack_timeout, max_deliveries)
        return Consumer(self._session, request, Message, timeout)

    async def members(self) -> list[Member]:
        return (await asyncio.to_thread(self._session.roster))[1]

    async def close(self, timeout: float | None = None) -> None:
        try:
            await self.flush(timeout)
        finally:
            self._session.close()

    async def __aenter__(self) -> "Client":  # noqa: PYI034 (3.10 has no Self)
        return self

    async def __aexit__(
        self,
        kind: type[BaseException] | None,
        error: BaseException | None,
        traceback: TracebackType | None,
    ) -> None:
        try:
            await self.close(LAST_PATIENCE_S if error else None)
        except _errors.Error:
            if not error:
                raise


@asynccontextmanager
async def connect(
    address: str,
    *,
    token: str | None = None,
    ca_file: str | os.PathLike[str] | None = None,
    tls_name: str | None = None,
    timeout: float = 10,
) -> AsyncIterator[Client]:
    """As `snaptree.connect`, for `async with`."""
    session = Session(Connection(address, token, ca_file, tls_name))
    try:
        await asyncio.to_thread(session.check, timeout)
        async with Client(session) as client:
            yield client
    finally:
        session.close()

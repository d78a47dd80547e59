"""Takes a channel's messages, through any break of the connection."""

from collections import deque
from collections.abc import Iterator
from typing import Any

import grpc

from . import _errors
from ._connection import Connection
from ._settler import Settler
from ._waiting import BackOff, spawn


class Stream:
    """What a message needs to know of the call that brought it."""

    __slots__ = ("inbox", "is_broken", "settler")

    def __init__(self, inbox: "Inbox", settler: Settler) -> None:
        self.inbox, self.settler, self.is_broken = inbox, settler, False


class Inbox:
    def __init__(self, connection: Connection, settler: Settler, request: Any) -> None:
        self._connection, self._settler, self._request = connection, settler, request
        self.left: float = request.limit or float("inf")
        # The response that is being handed out. The node's window bounds those behind it.
        self.stream = Stream(self, settler)
        self.messages: Iterator[Any] = iter(())
        self._responses: deque[tuple[Stream, Any]] = deque()
        # Acknowledged after their stream broke, so the present one may bring them again.
        self.in_doubt: set[int] = set()
        self._error: _errors.Error | None = None
        self._call: Any = None
        self._is_closed = False
        spawn(self._serve)

    def is_over(self) -> bool:
        return self._is_closed or self.left <= 0 or self._connection.closed.is_set()

    def has_news(self) -> bool:
        return bool(self._responses or self._error) or self.is_over()

    def turn_page(self) -> None:
        with self._connection.signal.lock:
            if self._responses:
                self.stream, response = self._responses.popleft()
                self.messages = iter(response.messages)
            elif self._error:
                raise self._error

    def close(self) -> None:
        """It takes no lock, since the garbage collector may call it. Acknowledgements go first, or
        their messages would be offered to another consumer."""
        self._is_closed = self.stream.is_broken = True
        self._settler.after_flush(lambda: self._call and self._call.cancel())

    def _serve(self) -> None:
        signal, back_off = self._connection.signal, BackOff(self._connection.closed)
        while signal.wait(self._settler.flushed()) and not self.is_over():
            stream = Stream(self, self._settler)
            error = self._read(stream, back_off)
            with signal.lock:
                self.in_doubt = set()
                stream.is_broken = True
                self._responses.clear()
                if not isinstance(error, _errors.TRANSIENT):
                    self._error = error
                signal.notify()
            if self._error:
                return
            back_off.pause()

    def _read(self, stream: Stream, back_off: BackOff) -> _errors.Error:
        if self._request.limit:
            self._request.limit = max(1, int(self.left))
        try:
            self._call = self._connection.receive(self._request.SerializeToString())
            if self._is_closed:
                self._call.cancel()
            for response in self._call:
                back_off.seconds = 0
                with self._connection.signal.lock:
                    self._responses.append((stream, response))
                    self._connection.signal.notify()
        except grpc.RpcError as error:
            return _errors.of_call(error)
        except _errors.Closed as error:
            return error
        return _errors.Unavailable("the stream has ended")

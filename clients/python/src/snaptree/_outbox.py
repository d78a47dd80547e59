"""Messages that the node has not answered for yet, in a line for each destination, channel and
urgency. A batch fills while earlier ones are under way, so nothing waits for a timer."""

import threading
from collections import deque
from collections.abc import Callable
from typing import Any

from . import _errors
from ._connection import Connection
from ._waiting import Condition, spawn

# Each of these may be passed by one batch.
MAX_LINE_BYTES = 4 << 20
MAX_TOTAL_BYTES = 64 << 20
BATCH_BYTES = 512 << 10
BATCH_MESSAGES = 4096
MAX_STREAMS = 64

# A destination, a channel, and whether it is urgent.
Address = tuple[str, str, bool]


class Batch:
    __slots__ = (
        "count",
        "error",
        "is_in_doubt",
        "keyed",
        "needs_new_node",
        "requests",
        "results",
        "sequence",
    )

    def __init__(self, needs_new_node: bool) -> None:
        self.requests = bytearray()
        self.count = self.keyed = self.sequence = 0
        self.needs_new_node = needs_new_node
        # The node may have taken some of it at an earlier attempt.
        self.is_in_doubt = False
        self.results: Any = None
        self.error: _errors.Error | None = None

    def is_answered(self) -> bool:
        return self.results is not None or self.error is not None

    def id_of(self, index: int) -> int:
        if self.error:
            raise self.error.with_traceback(None)
        result = self.results[index]
        if result.code:
            raise _errors.of_code(result.code, result.error)
        return int(result.id)


class Line:
    def __init__(self, address: Address, lock: threading.Lock) -> None:
        self.address = address
        self.drafts: deque[Batch] = deque()
        # The last of the drafts, while it may grow. Its bytes are not counted yet.
        self.open: Batch | None = None
        self.latest: Batch | None = None
        self.size_bytes = 0
        self.stirred = threading.Condition(lock)


class Outbox:
    """Every method but `flushed` and `raise_error` needs the lock."""

    def __init__(
        self, connection: Connection, serve: Callable[["Outbox", Line], None]
    ) -> None:
        self.connection = connection
        self.signal = connection.signal
        self.lines: dict[Address, Line] = {}
        # Those that have no stream yet.
        self.queued: deque[Line] = deque()
        self._serve = serve
        self._workers = self._size_bytes = 0
        self._error: _errors.Error | None = None

    def has_room(self, address: Address) -> bool:
        line = self.lines.get(address)
        is_full = self._size_bytes >= MAX_TOTAL_BYTES or (
            line and line.size_bytes >= MAX_LINE_BYTES
        )
        return not is_full or self.connection.closed.is_set()

    def begin_batch(self, address: Address, needs_new_node: bool) -> Batch | None:
        if self.connection.closed.is_set():
            raise _errors.Closed("the client is closed")
        if not self.has_room(address):
            return None
        line = self.lines.get(address)
        if line is None:
            line = self.lines[address] = Line(address, self.signal.lock)
            self._start(line)
        self.seal(line)
        line.open = line.latest = Batch(needs_new_node)
        line.drafts.append(line.open)
        line.stirred.notify()
        return line.open

    def seal(self, line: Line) -> None:
        if line.open:
            line.size_bytes += len(line.open.requests)
            self._size_bytes += len(line.open.requests)
            line.open = None

    def settle(self, line: Line, batch: Batch, error: _errors.Error | None) -> None:
        """`batch` has its answer, with `error` as the first refusal in it."""
        self._error = self._error or error
        line.size_bytes -= len(batch.requests)
        self._size_bytes -= len(batch.requests)
        batch.requests = bytearray()
        self.signal.notify()

    def flushed(self) -> Condition:
        with self.signal.lock:
            latest = [line.latest for line in self.lines.values() if line.latest]
        return lambda: all(batch.is_answered() for batch in latest)

    def raise_error(self) -> None:
        with self.signal.lock:
            error, self._error = self._error, None
        if error:
            raise error.with_traceback(None)

    def _start(self, line: Line) -> None:
        if self._workers < MAX_STREAMS:
            self._workers += 1
            spawn(lambda: self._work(line))
            return
        self.queued.append(line)
        if len(self.queued) == 1:
            for other in self.lines.values():
                other.stirred.notify()

    def _work(self, line: Line) -> None:
        while True:
            self._serve(self, line)
            with self.signal.lock:
                if line.drafts:
                    self.queued.append(line)
                else:
                    del self.lines[line.address]
                if not self.queued:
                    self._workers -= 1
                    return
                line = self.queued.popleft()

"""Gathers acknowledgements and rejections, and repeats them until the node has them."""

import threading
import time
from collections.abc import Callable
from itertools import groupby

import grpc

from . import _errors
from ._connection import Connection
from ._waiting import BackOff, Condition, spawn
from ._wire import TYPES

MAX_RECEIPTS_PER_CALL = 1 << 17


class Settler:
    def __init__(self, connection: Connection) -> None:
        self._connection = connection
        # These three are appended to without a lock. A rejection is (delay, dead letter, receipt).
        self.acknowledged: list[int] = []
        self.rejected: list[tuple[int, bool, int]] = []
        self._afterwards: list[Callable[[], object]] = []
        self.is_stirred = False
        self._stirred = threading.Event()
        self._rounds_begun = self._rounds_done = 0
        self._error: _errors.Error | None = None
        spawn(self._serve)

    def stir(self) -> None:
        self.is_stirred = True
        self._stirred.set()

    def after_flush(self, work: Callable[[], object]) -> None:
        self._afterwards.append(work)
        self.stir()

    def flushed(self) -> Condition:
        begun = self._rounds_begun
        self.stir()
        return lambda: self._rounds_done > begun or self._connection.closed.is_set()

    def raise_error(self) -> None:
        error, self._error = self._error, None
        if error:
            raise error

    def _serve(self) -> None:
        while not self._connection.closed.is_set():
            self._stirred.wait()
            self._stirred.clear()
            self.is_stirred = False
            self._rounds_begun += 1
            callbacks, acknowledged, rejected = (
                self._afterwards[:],
                self.acknowledged[:],
                self.rejected[:],
            )
            del (
                self._afterwards[: len(callbacks)],
                self.acknowledged[: len(acknowledged)],
                self.rejected[: len(rejected)],
            )
            self._call("Ack", acknowledged)
            for (delay_ms, dead_letter), alike in groupby(
                sorted(rejected), lambda it: it[:2]
            ):
                self._call(
                    "Reject",
                    [it[2] for it in alike],
                    retry_after_ms=delay_ms,
                    dead_letter=dead_letter,
                )
            for callback in callbacks:
                callback()
            with self._connection.signal.lock:
                self._rounds_done += 1
                self._connection.signal.notify()
            if len(acknowledged) > 64:
                # So that a busy consumer makes few calls.
                time.sleep(0.002)

    def _call(self, method: str, receipts: list[int], **fields: int) -> None:
        back_off = BackOff(self._connection.closed)
        while receipts and not self._connection.closed.is_set():
            request = TYPES[f"{method}Request"](
                receipts=receipts[:MAX_RECEIPTS_PER_CALL], **fields
            )
            try:
                self._connection.call(method, request.SerializeToString())
                receipts = receipts[MAX_RECEIPTS_PER_CALL:]
            except _errors.Closed:
                return
            except grpc.RpcError as failure:
                error = _errors.of_call(failure)
                if not isinstance(error, _errors.TRANSIENT):
                    self._error = self._error or error
                    return
                back_off.pause()

"""The stream of one line. It numbers the messages, and sends again whatever a break has left
unanswered, which the node knows by those numbers."""

import secrets
from collections import deque
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import grpc

from . import _errors, _wire
from ._outbox import Batch, Line, Outbox
from ._waiting import BackOff

# Batches that may await an answer.
WINDOW = 4
LINGER_S = 30
FORGOTTEN = (
    "the node does not remember this producer, as after a restart without a store"
)


@dataclass
class Talk:
    """One stream."""

    producer: str
    is_greeted: bool = False
    is_over: bool = False
    sent: int = 0


def serve(outbox: Outbox, line: Line) -> None:
    """Returns when the line has nothing to do."""
    Lane(outbox, line).serve()


class Lane:
    def __init__(self, outbox: Outbox, line: Line) -> None:
        self.outbox, self.line, self.lock = outbox, line, outbox.signal.lock
        # Empty until the node has registered one.
        self.producer = ""
        self.next_number = 0
        self.unanswered: deque[Batch] = deque()
        self.back_off = BackOff(outbox.connection.closed)

    def serve(self) -> None:
        while True:
            talk = Talk(self.producer or secrets.token_hex(16))
            error = self.converse(talk)
            with self.lock:
                talk.is_over = True
                self.line.stirred.notify()
                self.note_end(talk, error)
                if not self.unanswered and not self.line.drafts:
                    return
            self.back_off.pause()

    def converse(self, talk: Talk) -> _errors.Error:
        try:
            call = self.outbox.connection.send_stream(self.requests(talk))
            try:
                for answer in call:
                    with self.lock:
                        (self.enter if talk.is_greeted else self.greet)(talk, answer)
                        self.line.stirred.notify()
            finally:
                call.cancel()
        except grpc.RpcError as error:
            return _errors.of_call(error)
        except _errors.Error as error:
            return error
        return _errors.Unavailable("the stream has ended")

    def note_end(self, talk: Talk, error: _errors.Error) -> None:
        is_closed = self.outbox.connection.closed.is_set()
        if is_closed or isinstance(error, _errors.TRANSIENT):
            for batch in list(self.unanswered)[: talk.sent]:
                batch.is_in_doubt = True
            if is_closed:
                self.fail_all(
                    _errors.Closed("the client was closed before the node had answered")
                )
        elif talk.sent:
            # The node has answered all that it read before this batch, and read none after it.
            self.fail_first(error)
            self.drop_producer("a batch before it was refused")
        else:
            self.fail_all(error)

    def requests(self, talk: Talk) -> Iterator[bytes]:
        """gRPC runs this in a thread of its own."""
        destination, channel, _ = self.line.address
        yield _wire.batch_fields(destination, channel, talk.producer, self.next_number)
        while True:
            with self.lock:
                batch = self.await_batch(talk)
                if not batch:
                    return
                if self.producer and not batch.sequence:
                    batch.sequence = self.next_number
                    self.next_number += batch.count
                talk.sent += 1
                encoded = (
                    _wire.batch_fields(
                        destination, channel, self.producer, batch.sequence
                    )
                    + batch.requests
                )
            yield encoded

    def await_batch(self, talk: Talk) -> Batch | None:
        while not talk.is_over:
            has_room = talk.is_greeted and talk.sent < WINDOW
            if has_room and (talk.sent < len(self.unanswered) or self.take_draft()):
                batch = self.unanswered[talk.sent]
                if self.producer or not batch.needs_new_node:
                    return batch
                if not talk.sent:
                    self.fail_first(
                        _errors.Unsupported(
                            "the node knows no headers, time to live or confirmations; upgrade it"
                        )
                    )
                    continue
            is_idle = talk.is_greeted and not self.unanswered
            if is_idle and self.outbox.queued:
                break
            if (
                not self.line.stirred.wait(LINGER_S)
                and is_idle
                and not self.line.drafts
            ):
                break
        return None

    def take_draft(self) -> bool:
        if not self.line.drafts:
            return False
        if self.line.drafts[0] is self.line.open:
            self.outbox.seal(self.line)
        self.unanswered.append(self.line.drafts.popleft())
        return True

    def greet(self, talk: Talk, answer: Any) -> None:
        if not answer.results:
            self.drop_producer("the node is of a release that cannot tell a retry")
        elif not answer.results[0].code:
            self.producer, self.next_number = talk.producer, self.next_number or 1
        else:
            self.check_is_known(talk, answer.results[0])
            raise _errors.of_code(answer.results[0].code, answer.results[0].error)
        talk.is_greeted = True

    def check_is_known(self, talk: Talk, first: Any) -> None:
        if first.code and isinstance(_errors.of_code(first.code, ""), _errors.InDoubt):
            # So this stream has had nothing more taken.
            talk.sent, talk.is_over = 0, True
            self.drop_producer(FORGOTTEN)
            raise _errors.Unavailable(FORGOTTEN)

    def enter(self, talk: Talk, answer: Any) -> None:
        """Takes the answer to the oldest batch. An error has it sent again, with all that follow."""
        if not talk.sent or len(answer.results) != self.unanswered[0].count:
            raise _errors.Unavailable("an answer does not match its batch")
        batch = self.unanswered[0]
        self.check_is_known(talk, answer.results[0])
        refused = (
            [] if answer.all_accepted else [it for it in answer.results if it.code]
        )
        errors = [_errors.of_code(it.code, it.error) for it in refused]
        for error in errors:
            if isinstance(error, _errors.TRANSIENT) and (
                batch.sequence or batch.keyed == batch.count
            ):
                raise error
        talk.sent -= 1
        self.back_off.seconds = 0
        batch.results = answer.results
        self.outbox.settle(
            self.line, self.unanswered.popleft(), errors[0] if errors else None
        )

    def drop_producer(self, cause: str) -> None:
        """What is safe to send again will go under another."""
        self.producer, self.next_number = "", 0
        for batch in list(self.unanswered):
            batch.sequence = 0
            if batch.is_in_doubt and batch.keyed < batch.count:
                self.unanswered.remove(batch)
                batch.error = _errors.in_doubt(cause)
                self.outbox.settle(self.line, batch, batch.error)

    def fail_all(self, error: _errors.Error) -> None:
        self.producer, self.next_number = "", 0
        while self.unanswered or self.take_draft():
            self.fail_first(error)

    def fail_first(self, error: _errors.Error) -> None:
        batch = self.unanswered.popleft()
        batch.error = _errors.in_doubt(error) if batch.is_in_doubt else error
        self.outbox.settle(self.line, batch, batch.error)

"""A stock gRPC client for the Compose cluster, and a count of what it sent and received."""

import itertools
import json
import threading
import time
import uuid
from collections import Counter
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from importlib import import_module
from pathlib import Path
from typing import Any

import grpc

# Generated from the .proto files by `run`.
admin = import_module("snaptree.v1.admin_pb2")
admin_grpc = import_module("snaptree.v1.admin_pb2_grpc")
messaging = import_module("snaptree.v1.messaging_pb2")
messaging_grpc = import_module("snaptree.v1.messaging_pb2_grpc")

NODES: dict[str, dict[str, str]] = json.loads(Path("deploy/cluster.json").read_text())[
    "nodes"
]
PATIENCE_S = 90
MAX_LOAD_MESSAGES = 50_000


def wait_until(what: str, holds: Callable[[], object]) -> None:
    deadline = time.monotonic() + PATIENCE_S
    while not holds():
        assert time.monotonic() < deadline, f"waited in vain until {what}"
        time.sleep(0.1)


def connect(address: str) -> grpc.Channel:
    # Without a pool of its own, a new channel inherits an old one's back-off.
    options = [("grpc.use_local_subchannel_pool", 1), ("grpc.enable_http_proxy", 0)]
    return grpc.insecure_channel(address, options)


def call_admin(node: str, method: str, token: str | None, **fields: object) -> Any:
    request = getattr(admin, f"{method}Request")(**fields)
    metadata = [("authorization", f"Bearer {token}")] if token else []
    with connect(NODES[node]["admin_address"]) as channel:
        call = getattr(admin_grpc.AdminStub(channel), method)
        return call(request, metadata=metadata, timeout=PATIENCE_S, wait_for_ready=True)


class Ledger:
    """Sends among `nodes` on a channel of its own, and records every arrival."""

    def __init__(self, nodes: list[str]) -> None:
        self.channel = f"ledger-{uuid.uuid4()}"
        self.pairs = list(itertools.product(nodes, nodes))
        self.numbers = itertools.count()
        # Each entry is (source, destination, payload).
        self.sent: list[tuple[str, str, bytes]] = []
        self.received: list[tuple[str, str, bytes]] = []
        self.stubs = {
            n: messaging_grpc.MessagingStub(connect(NODES[n]["address"])) for n in nodes
        }
        request = messaging.ReceiveRequest(channel=self.channel)
        self.streams = {
            n: self.stubs[n].Receive(request, wait_for_ready=True) for n in nodes
        }
        self.threads = ThreadPoolExecutor(2 * len(nodes))
        self.consumers = [self.threads.submit(self.consume, node) for node in nodes]

    def consume(self, node: str) -> None:
        try:
            for batch in self.streams[node]:
                receipts = [message.receipt for message in batch.messages]
                self.stubs[node].Ack(
                    messaging.AckRequest(receipts=receipts), timeout=PATIENCE_S
                )
                self.received += [(m.source, node, m.payload) for m in batch.messages]
        except grpc.RpcError as error:
            if error.code() != grpc.StatusCode.CANCELLED:
                raise

    def send(self, source: str, destination: str) -> None:
        payload = str(next(self.numbers)).encode()
        request = messaging.SendRequest(
            destination=destination, payload=payload, channel=self.channel
        )
        self.stubs[source].Send(request, timeout=PATIENCE_S)
        self.sent.append((source, destination, payload))

    def send_all_pairs(self, rounds: int = 1) -> None:
        for source, destination in self.pairs * rounds:
            self.send(source, destination)

    def missing(self) -> set[tuple[str, str, bytes]]:
        for consumer in self.consumers:
            if consumer.done():
                raise AssertionError(f"a consumer ended: {consumer.exception()}")
        return set(self.sent) - set(self.received)

    def wait_for_sends(self, count: int) -> None:
        goal = len(self.sent) + count
        wait_until(
            f"{count} more messages are accepted", lambda: len(self.sent) >= goal
        )

    @contextmanager
    def load(self) -> Iterator[None]:
        """Keeps every node sending to every other."""
        stop = threading.Event()

        def keep_sending(source: str) -> None:
            for destination in itertools.cycle(self.stubs):
                if stop.wait(0.005) or len(self.sent) > MAX_LOAD_MESSAGES:
                    return
                self.send(source, destination)

        senders = [self.threads.submit(keep_sending, node) for node in self.stubs]
        try:
            yield
        finally:
            stop.set()
            for sender in senders:
                sender.result()

    def assert_exactly_once(self) -> None:
        wait_until("every message has arrived", lambda: not self.missing())
        # A late copy would travel ahead of these.
        self.send_all_pairs()
        wait_until("the last round has arrived", lambda: not self.missing())
        extra = Counter(self.received) - Counter(self.sent)
        assert not extra, f"duplicated or misdelivered: {extra}"
        print(f"  {len(self.sent)} messages, each delivered once")


@contextmanager
def exactly_once(nodes: list[str]) -> Iterator[Ledger]:
    ledger = Ledger(nodes)
    try:
        yield ledger
        ledger.assert_exactly_once()
    finally:
        for stream in ledger.streams.values():
            stream.cancel()
        ledger.threads.shutdown()

"""Drives one chain through a Python library, with one call a message, and prints the figures.

    python_clients.py python|python-asyncio|nats-py|zenoh FIRST LAST PAYLOAD_BYTES WINDOW BATCH SECONDS
    python_clients.py zenoh-router LISTEN [UPSTREAM]

Each keeps a window of messages under way, since NATS and Zenoh drop what they cannot carry.
"""

import asyncio
import json
import queue
import sys
import time
from collections.abc import Iterator
from importlib import import_module
from pathlib import Path
from typing import Any

WARM_UP_S = 0.5
# For a subscription to reach the far end.
SETTLE_S = 0.5


class Meter:
    def __init__(
        self, payload_bytes: int, window: int, batch: int, seconds: float
    ) -> None:
        self.payload, self.window, self.batch, self.seconds = (
            bytes(payload_bytes),
            window,
            batch,
            seconds,
        )
        self.per_second = 0.0

    def rounds(self) -> Iterator[range]:
        """In each, the client sends a batch and receives one."""
        warm_at = time.monotonic() + WARM_UP_S
        while time.monotonic() < warm_at:
            yield range(self.batch)
        began, count = time.monotonic(), 0
        while time.monotonic() < began + self.seconds:
            yield range(self.batch)
            count += self.batch
        self.per_second = count / (time.monotonic() - began)


def blocking(first: str, last: str, meter: Meter) -> None:
    snaptree, payload = import_module("snaptree"), meter.payload
    with snaptree.connect(first) as source, snaptree.connect(last) as destination:
        consumer = destination.receive()
        for _ in range(meter.window - meter.batch):
            source.send("n3", payload)
        for batch in meter.rounds():
            for _ in batch:
                source.send("n3", payload)
            for _, message in zip(batch, consumer):
                assert message.payload == payload
                message.ack()


async def with_asyncio(first: str, last: str, meter: Meter) -> None:
    aio, payload = import_module("snaptree.aio"), meter.payload
    async with aio.connect(first) as source, aio.connect(last) as destination:
        consumer = destination.receive()
        for _ in range(meter.window - meter.batch):
            await source.send("n3", payload)
        for batch in meter.rounds():
            for _ in batch:
                await source.send("n3", payload)
            for _ in batch:
                message = await anext(consumer)
                assert message.payload == payload
                message.ack()


async def nats_py(first: str, last: str, meter: Meter) -> None:
    """Through a callback, which is its fastest way."""
    nats, payload = import_module("nats"), meter.payload
    source, destination = await nats.connect(first), await nats.connect(last)
    owed, caught_up = 0, asyncio.Event()

    async def take(message: Any) -> None:
        nonlocal owed
        assert message.data == payload
        owed -= 1
        if owed == 0:
            caught_up.set()

    await destination.subscribe("t", cb=take)
    await asyncio.sleep(SETTLE_S)
    for _ in range(meter.window - meter.batch):
        await source.publish("t", payload)
    for batch in meter.rounds():
        for _ in batch:
            await source.publish("t", payload)
        caught_up.clear()
        owed += meter.batch
        if owed > 0:
            await asyncio.wait_for(caught_up.wait(), 10)


def zenoh_session(mode: str, listen: list[str], connect: list[str]) -> Any:
    zenoh = import_module("zenoh")
    config = {
        "mode": mode,
        "listen": {"endpoints": [f"tcp/{it}" for it in listen]},
        "connect": {"endpoints": [f"tcp/{it}" for it in connect]},
        "scouting": {"multicast": {"enabled": False}, "gossip": {"enabled": False}},
    }
    return zenoh.open(zenoh.Config.from_json5(json.dumps(config)))


def zenoh_client(first: str, last: str, meter: Meter) -> None:
    zenoh, payload = import_module("zenoh"), meter.payload
    arrived = queue.SimpleQueue[Any]()
    with (
        zenoh_session("client", [], [first]) as source,
        zenoh_session("client", [], [last]) as destination,
    ):
        destination.declare_subscriber("t", arrived.put)
        publisher = source.declare_publisher(
            "t", congestion_control=zenoh.CongestionControl.BLOCK
        )
        time.sleep(2 * SETTLE_S)
        for _ in range(meter.window - meter.batch):
            publisher.put(payload)
        for batch in meter.rounds():
            for _ in batch:
                publisher.put(payload)
            for _ in batch:
                assert arrived.get(timeout=10).payload.to_bytes() == payload


def main() -> None:
    sys.path.insert(0, str(Path(__file__).resolve().parents[2] / "clients/python/src"))
    name, first, *rest = sys.argv[1:]
    if name == "zenoh-router":
        with zenoh_session("router", [first], rest):
            time.sleep(600)
        return
    last, payload_bytes, window, batch, seconds = rest
    meter = Meter(int(payload_bytes), int(window), int(batch), float(seconds))
    match name:
        case "python":
            blocking(first, last, meter)
        case "python-asyncio":
            asyncio.run(with_asyncio(first, last, meter))
        case "nats-py":
            asyncio.run(nats_py(first, last, meter))
        case _:
            zenoh_client(first, last, meter)
    megabytes = meter.per_second * len(meter.payload) / 1e6
    print(
        json.dumps(
            {
                "messages_per_second": meter.per_second,
                "megabytes_per_second": megabytes,
                "latency_us": None,
            }
        )
    )


if __name__ == "__main__":
    main()

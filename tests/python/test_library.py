"""The package, as installed from its wheel, against real nodes."""

import asyncio
import json
import os
import re
import signal
import subprocess
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest
import snaptree
from snaptree import _wire

ROOT = Path(__file__).resolve().parents[2]
PATIENCE_S = 60
MILLION = 1_000_000


def wait_until(holds):
    deadline = time.monotonic() + PATIENCE_S
    while not holds():
        assert time.monotonic() < deadline
        time.sleep(0.005)


class Killer(threading.Thread):
    """Kills the two ends in turn, 20 times, as the messages come."""

    def __init__(self, cluster):
        super().__init__(daemon=True)
        self.cluster, self.kills, self.received = cluster, 0, 0

    def run(self):
        while self.kills < 20:
            wait_until(lambda: self.received > self.kills * MILLION // 21)
            self.cluster.run("fault", "restart", ["n0", "n2"][self.kills % 2])
            self.kills += 1

    def allows(self, number):
        return number <= (self.kills + 2) * MILLION // 21

    def take(self, message):
        assert message.payload == b"%d" % self.received
        message.ack()
        self.received += 1


def test_a_million_arrive_once_and_in_order_through_20_kills(cluster):
    first, _, last = cluster.up("chain:3", "--storage=write")
    killer = Killer(cluster)
    with snaptree.connect(first) as source, snaptree.connect(last) as destination:

        def send():
            for number in range(MILLION):
                while not killer.allows(number):
                    time.sleep(0.001)
                source.send("n2", b"%d" % number)

        threading.Thread(target=send, daemon=True).start()
        killer.start()
        for message in destination.receive(limit=MILLION, timeout=PATIENCE_S):
            killer.take(message)
        killer.join()
        source.send("n2", "the end")
        assert next(destination.receive(timeout=PATIENCE_S)).payload == b"the end"
    assert (killer.received, killer.kills) == (MILLION, 20)


def test_the_same_with_asyncio(cluster):
    first, _, last = cluster.up("chain:3", "--storage=write")
    killer = Killer(cluster)

    async def send():
        async with snaptree.aio.connect(first) as node:
            for number in range(MILLION):
                while not killer.allows(number):
                    await asyncio.sleep(0.001)
                await node.send("n2", b"%d" % number)

    async def receive():
        async with snaptree.aio.connect(last) as node:
            async for message in node.receive(limit=MILLION, timeout=PATIENCE_S):
                killer.take(message)

    async def both():
        await asyncio.wait_for(asyncio.gather(send(), receive()), 5 * PATIENCE_S)

    killer.start()
    asyncio.run(both())
    killer.join()
    assert (killer.received, killer.kills) == (MILLION, 20)


def test_what_is_acknowledged_after_a_break_is_not_handed_out_again(cluster):
    [address] = cluster.up("chain:1", "--storage=write")
    with snaptree.connect(address) as node:
        node.send("n0", "left open")
        node.send("n0", "acknowledged late")
        consumer = node.receive(timeout=PATIENCE_S)
        _, late = next(consumer), next(consumer)
        cluster.run("fault", "restart", "n0")
        again = next(consumer)
        assert (again.payload, again.delivery_count) == (b"left open", 2)
        late.ack()
        node.send("n0", "next")
        assert next(consumer).payload == b"next"


def test_a_node_without_a_store_leaves_an_unanswered_message_in_doubt(cluster):
    [address] = cluster.up("chain:1")
    pid = json.loads(cluster.run("status", "--json"))["nodes"]["n0"]["pid"]
    node = snaptree.connect(address)
    node.send("n0", "first").result(PATIENCE_S)
    os.kill(pid, signal.SIGSTOP)
    ticket = node.send("n0", "second")
    with pytest.raises(snaptree.TimedOut):
        ticket.result(0.3)
    cluster.run("fault", "restart", "n0")
    with pytest.raises(snaptree.InDoubt, match="remember"):
        node.flush(PATIENCE_S)
    assert node.send("n0", "third").result(PATIENCE_S)
    node.close()
    with pytest.raises(snaptree.Closed):
        node.send("n0", "fourth")


def test_terms_rejections_and_confirmations(cluster):
    first, last = cluster.up("chain:2")
    with snaptree.connect(first) as source, snaptree.connect(last) as destination:
        before_ms = time.time() * 1000 - 1
        stale = source.send("n1", b"", ttl=0.001, confirm_channel="done").result()
        confirmations = source.receive("done", timeout=PATIENCE_S)
        assert json.loads(next(confirmations).payload) == {
            "id": str(stale),
            "outcome": "expired",
        }
        ticket = source.send(
            "n1",
            b"job",
            headers={"ké": "v"},
            urgent=True,
            key="k",
            confirm_channel="done",
        )
        assert (
            source.send("n1", b"other", key="k", urgent=True).result()
            == ticket.result()
        )
        consumer = destination.receive(timeout=PATIENCE_S, ack_timeout=1)
        message = next(consumer)
        assert (message.source, message.id, message.headers) == (
            "n0",
            ticket.result(),
            {"ké": "v"},
        )
        assert message.sent_at_ms >= before_ms and not message.redelivered
        message.reject(0.01)
        assert next(consumer).delivery_count == 2
        next(consumer).reject(dead_letter=True)
        assert json.loads(next(confirmations).payload)["outcome"] == "rejected"


def test_errors_are_typed_and_spare_the_messages_around_them(cluster):
    [address] = cluster.up("chain:1", "--set=max_payload=100")
    with snaptree.connect(address) as node:
        tickets = [node.send("n0", bytes(size)) for size in [1, 101, 2, 5 << 20, 3]]
        for refused in tickets[1::2]:
            with pytest.raises(snaptree.Invalid, match="max_payload"):
                refused.result(PATIENCE_S)
        with pytest.raises(snaptree.Invalid):
            node.flush()
        assert [len(it.payload) for it in node.receive(limit=3)] == [1, 2, 3]
        with pytest.raises(snaptree.NotAMember, match="n0"):
            node.request("n00", b"")
        with pytest.raises(snaptree.NotAMember):
            node.flush()
        with pytest.raises(snaptree.Invalid, match="max_deliveries"):
            next(node.receive(max_deliveries=20_000))
        with pytest.raises(TypeError):
            node.send("n0", 5)
    cluster.run("fault", "kill", "n0")
    with pytest.raises(snaptree.Unavailable):
        snaptree.connect(address)


def test_requests_many_lines_and_all_sites(cluster):
    hub, asker, server = cluster.up("star:3")

    async def serve():
        async with snaptree.aio.connect(server) as node:
            consumer = node.receive("rpc", limit=4)
            with pytest.raises(TimeoutError):
                await asyncio.wait_for(anext(node.receive("idle")), 0.01)
            async for request in consumer:
                await request.reply(request.payload + b"!")
                request.ack()

    with snaptree.connect(asker) as node, ThreadPoolExecutor() as pool:
        served = pool.submit(asyncio.run, serve())
        replies = pool.map(lambda it: node.request("n2", it, channel="rpc"), "abcd")
        assert [it.payload for it in replies] == [b"a!", b"b!", b"c!", b"d!"]
        served.result(PATIENCE_S)
        with pytest.raises(snaptree.TimedOut, match="n0"):
            node.request("n0", b"", channel="rpc", timeout=0.05)
        for channel in range(300):
            node.send("n0", b"", channel=str(channel))
        assert list(node.send_to_all("news")) == ["n0", "n2"]
        node.flush(PATIENCE_S)
    with snaptree.connect(hub) as node:
        assert next(node.receive(timeout=PATIENCE_S)).payload == b"news"


def test_tls_and_a_limited_token(cluster, tmp_path):
    subprocess.check_output(["snaptree", "certs", "--node=n0", f"--out={tmp_path}/s"])
    (tmp_path / "token").write_text("the-token-of-the-shop")
    [address] = cluster.up(
        "chain:1",
        f'--set=messaging.tls={{cert="{tmp_path}/s/nodes/n0/node.pem", key="{tmp_path}/s/nodes/n0/node.key"}}',
        f'--set=messaging.tokens=[{{file="{tmp_path}/token", send=["shop"]}}]',
    )
    tls = {"ca_file": tmp_path / "s/ca.pem", "tls_name": "n0"}
    with pytest.raises(snaptree.Unauthenticated):
        snaptree.connect(address, **tls)
    with snaptree.connect(address, token="the-token-of-the-shop", **tls) as node:
        assert node.send("n0", b"", channel="shop").result(PATIENCE_S)
        with pytest.raises(snaptree.PermissionDenied, match="shop"):
            next(node.receive("shop"))


def test_its_fields_are_those_of_the_proto_file():
    text = (ROOT / "proto/snaptree/v1/messaging.proto").read_text()
    for message, fields in _wire.FIELDS.items():
        if message != "Entry":
            body = text.split(f"message {message} {{")[1].split("\n}")[0]
            for name, number, kind in fields:
                kind = {"Entry[]": "map<string, string>"}.get(
                    kind, re.sub(r"(.*)\[]", r"repeated \1", kind)
                )
                assert f"  {kind} {name} = {number};" in body


def test_the_recipes_of_the_manual_work(cluster, tmp_path):
    [address] = cluster.up("chain:1")
    recipes = re.findall(
        r"```python\n(.*?)```", (ROOT / "docs/api.md").read_text(), re.DOTALL
    )
    (tmp_path / "report.pdf").write_bytes(os.urandom(3_000_000))
    (tmp_path / "in").mkdir()
    script = (
        "\n".join(recipes).replace("127.0.0.1:7400", address)
        + """
import threading
threading.Thread(target=serve, args=[node], daemon=True).start()
assert ask(node, "n0") == b"PING"
done = []
node.send("n0", b"job", channel="jobs")
threading.Thread(target=work, args=[node, done.append], daemon=True).start()
send_file(node, "n0", Path("report.pdf"))
receive_file(node, Path("in/report.pdf"))
assert Path("in/report.pdf").read_bytes() == Path("report.pdf").read_bytes()
while done != [b"job"]: pass
"""
    )
    subprocess.run(
        [sys.executable, "-c", script], cwd=tmp_path, check=True, timeout=PATIENCE_S
    )

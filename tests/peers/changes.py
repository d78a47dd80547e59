"""What a failure, a join or a move costs the traffic. See docs/design/performance.md."""

import argparse
import json
import os
import random
import signal
import socket
import statistics
import subprocess
import tempfile
import threading
import time
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field
from datetime import datetime
from itertools import pairwise
from pathlib import Path

from brokers import Chain, free_ports
from local_cluster import (
    Cluster,
    Json,
    Snaptree,
    choose_binary,
    clean_up_on_sigterm,
    machine,
    report_of,
)

PER_SECOND = 2000
SIGNALS = {"kill": signal.SIGKILL, "silence": signal.SIGSTOP}
# Long enough for either system to notice silence, at a heartbeat a second.
OUTAGE_S = {"kill": 3.0, "silence": 8.0}


@dataclass
class Probe:
    """Numbered messages at a steady rate, and the time at which each arrives."""

    send: Callable[[int], object]
    incoming: Iterable[int]
    sent: int = 0
    arrivals: list[tuple[float, int]] = field(default_factory=list)
    stopped: threading.Event = field(default_factory=threading.Event)

    def start(self) -> None:
        for work in (self.produce, self.consume):
            threading.Thread(target=work, daemon=True).start()
        time.sleep(1)

    def produce(self) -> None:
        began = time.monotonic()
        while not self.stopped.wait(
            max(0, began + self.sent / PER_SECOND - time.monotonic())
        ):
            self.send(self.sent)
            self.sent += 1

    def consume(self) -> None:
        for number in self.incoming:
            self.arrivals.append((time.time(), number))

    def longest_gap(self, since: float) -> tuple[float, float]:
        times = [at for at, _ in self.arrivals if at >= since - 0.1] + [time.time()]
        return max(pairwise(times), key=lambda gap: gap[1] - gap[0])

    def finish(self) -> Json:
        self.stopped.set()
        time.sleep(2)
        distinct = len({number for _, number in self.arrivals})
        return {"lost": self.sent - distinct, "repeated": len(self.arrivals) - distinct}


@contextmanager
def probing(cluster: Cluster, source: str, destination: str) -> Iterator[Probe]:
    """Through `snaptree send` and `recv`, a line a message."""
    command: list[str | Path] = [
        cluster.snaptree.binary,
        "send",
        "--dir",
        cluster.directory,
    ]
    sender = subprocess.Popen(
        [*command, "--from", source, "--to", destination],
        stdin=subprocess.PIPE,
        bufsize=0,
    )
    receiver = cluster.start("recv", "--at", destination)
    try:
        pipe, lines = sender.stdin, receiver.stdout
        assert pipe and lines
        probe = Probe(lambda number: pipe.write(b"%d\n" % number), map(int, lines))
        probe.start()
        yield probe
    finally:
        for process in (sender, receiver):
            process.kill()
            process.wait()


def declared_down(cluster: Cluster, relay: str, since: float) -> float:
    """When the last of its neighbours gave the relay up, by their logs."""
    times = []
    for log in cluster.directory.glob("nodes/*/node.log"):
        lines = [
            it
            for it in log.read_text().splitlines()
            if "link down" in it and f'"{relay}"' in it
        ]
        logged = [datetime.fromisoformat(line.split()[0]).timestamp() for line in lines]
        times += [at for at in logged if at >= since][:1]
    return max(times)


def snaptree_fails_over(snaptree: Snaptree, failure: str) -> Json:
    with (
        snaptree.cluster("ring:4", "write") as cluster,
        probing(cluster, "n0", "n2") as probe,
    ):
        struck = time.time()
        os.kill(cluster.pid("n1"), SIGNALS[failure])
        time.sleep(OUTAGE_S[failure])
        start, end = probe.longest_gap(struck)
        times = {"gap_ms": 1000 * (end - start)}
        # After a kill, the longest gap need not even be the failure's.
        if failure == "silence":
            down = declared_down(cluster, "n1", struck)
            times["after_declared_down_ms"] = 1000 * (end - down)
        # What the relay held waits for it.
        cluster.run("fault", "restart", "n1")
        time.sleep(1)
        return times | probe.finish()


def nats_client(port: int, stack: ExitStack) -> socket.socket:
    client = stack.enter_context(socket.create_connection(("127.0.0.1", port)))
    client.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    client.sendall(b'CONNECT {"verbose":false}\r\n')
    return client


def nats_fails_over(failure: str) -> Json:
    """Two leaf nodes, each of which knows both servers of a cluster and starts on the first."""
    with ExitStack() as stack:
        chain = Chain(
            Path(stack.enter_context(tempfile.TemporaryDirectory())), free_ports(8)
        )
        stack.callback(chain.stop)
        at = [f"127.0.0.1:{port}" for port in chain.ports]
        for index in range(4):
            role = (
                f'cluster {{name: hubs, listen: {at[6 + index]}, routes: ["nats://{at[7 - index]}"]}}\n'
                f"leafnodes {{listen: {at[4 + index]}}}"
                if index < 2
                else f'leafnodes {{reconnect: 1, remotes: [{{no_randomize: true, urls: ["nats://{at[4]}", "nats://{at[5]}"]}}]}}'
            )
            common = f'server_name: s{index}\nlisten: {at[index]}\nping_interval: "1s"\nping_max: 3'
            chain.launch(index, "nats-server", "-c", chain.config(index, common, role))
        publisher, subscriber = (nats_client(chain.ports[it], stack) for it in (2, 3))

        def incoming() -> Iterator[int]:
            for line in subscriber.makefile("rb"):
                if line.startswith(b"PING"):
                    subscriber.sendall(b"PONG\r\n")
                elif line[:1].isdigit():
                    yield int(line)

        subscriber.sendall(b"SUB t 1\r\n")
        time.sleep(1.5)
        probe = Probe(
            lambda number: publisher.sendall(b"PONG\r\nPUB t 9\r\n%09d\r\n" % number),
            incoming(),
        )
        probe.start()
        struck = time.time()
        chain.servers[0].send_signal(SIGNALS[failure])
        time.sleep(OUTAGE_S[failure])
        start, end = probe.longest_gap(struck)
        return {"gap_ms": 1000 * (end - start)} | probe.finish()


def failover(snaptree: Snaptree, runs: int) -> Json:
    report = {}
    for failure in SIGNALS:
        pairs = [
            (snaptree_fails_over(snaptree, failure), nats_fails_over(failure))
            for _ in range(runs)
        ]
        for system, results in zip(("snaptree", "nats"), zip(*pairs)):
            report[f"{failure}/{system}"] = {
                key: spread([it[key] for it in results]) for key in results[0]
            }
    return report


def joins(snaptree: Snaptree, runs: int) -> Json:
    """From the command's start until all 127 say that they reach the newcomer."""
    took = []
    with snaptree.cluster("binary:127") as cluster:
        for run in range(runs):
            took.append(
                cluster.run("join", f"new{run}", "--parent", "n126")["elapsed_ms"]
            )
            cluster.run("remove", f"new{run}")
    return {"reachable_ms": spread(took)}


def change(
    cluster: Cluster, parents: dict[str, str], path: list[str], rng: random.Random
) -> None:
    """One join, move or leave, and now and then a kill, all off the path."""

    def above(name: str) -> list[str]:
        return [name] + (above(parents[name]) if name in parents else [])

    fixed = {node for end in path for node in above(end)}
    name = rng.choice(
        [it for it in parents if it not in fixed] + [f"guest{it}" for it in range(20)]
    )
    parent = rng.choice([it for it in [*parents, *fixed] if name not in above(it)])
    if name.startswith("guest") and name in parents and name not in parents.values():
        cluster.run("remove", name)
        del parents[name]
        return
    verb, flag = ("move", "--to") if name in parents else ("join", "--parent")
    cluster.run(verb, name, flag, parent)
    parents[name] = parent
    if rng.random() < 0.25:
        cluster.run("fault", "restart", name)


def pauses(snaptree: Snaptree, tree: str) -> Json:
    """The longest pause of one pair, beside its own traffic at full speed."""
    parents = {
        child: parent for parent, child in snaptree.run("tree", "--tree", tree)["edges"]
    }
    path, rng, report = [next(iter(parents)), list(parents)[-1]], random.Random(1), {}
    with snaptree.cluster(tree, "write") as cluster, probing(cluster, *path) as probe:
        load = cluster.start(
            "bench", "--from", path[0], "--to", path[1], "--duration", "1h", "--json"
        )
        try:
            time.sleep(1)
            began = time.time()
            for _ in range(200):
                change(cluster, parents, path, rng)
            for phase in ("during_200_changes_ms", "without_changes_ms"):
                start, end = probe.longest_gap(began)
                report[phase] = round(1000 * (end - start))
                if len(report) == 1:
                    took, began = time.time() - began, time.time()
                    time.sleep(took)
        finally:
            load.send_signal(signal.SIGINT)
        report_of(load)
        return report | probe.finish()


def spread(values: list[float]) -> Json:
    return {"median": round(statistics.median(values)), "max": round(max(values))}


def main() -> None:
    parser = argparse.ArgumentParser(
        prog="tests/peers/run changes", description=__doc__
    )
    parser.add_argument(
        "--binary", type=Path, help="default: $SNAPTREE_BIN, or a release build"
    )
    parser.add_argument("--runs", type=int, default=5)
    parser.add_argument("--tree", default="random:44:1", help="for the pauses")
    args = parser.parse_args()
    clean_up_on_sigterm()
    snaptree = choose_binary(args.binary)
    report = {
        "machine": machine(),
        "failover": failover(snaptree, args.runs),
        "join": joins(snaptree, args.runs),
        "pauses": pauses(snaptree, args.tree),
    }
    print(json.dumps(report, indent=2))


if __name__ == "__main__":
    main()

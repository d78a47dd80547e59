"""Measures what crashes, dead nodes and backlogs cost, over real processes.

A lost or duplicated message always fails the run. The short form, which is the default, judges
nothing else, so it can run on a busy machine and with a debug build. --full also fails on a missed
goal for time or memory.
"""

import argparse
import json
import os
import random
import signal
import subprocess
import sys
import tempfile
import time
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from pathlib import Path
from statistics import median

from local_cluster import (
    MIB,
    ROOT,
    Cluster,
    Json,
    Snaptree,
    choose_binary,
    clean_up_on_sigterm,
    machine,
    memory_mib,
    report_of,
)

DURABLE_MODES = ("write", "sync")
ROLES = {"n0": "source", "n1": "relay", "n2": "relay", "n3": "destination"}
LINE_BYTES = 1024
PATIENCE_S = 120
MEMORY_GOAL_MIB = 48
# All three destinations lie behind the same two links.
FORK = "source near\nnear far\nfar dead\nfar stalled\nfar healthy\n"


@dataclass(frozen=True)
class Run:
    snaptree: Snaptree
    is_full: bool
    chance: random.Random
    scratch: Path

    def size(self, short: int, full: int) -> int:
        return full if self.is_full else short

    def numbered_lines(self, mib: int) -> Path:
        path = self.scratch / f"lines-{mib}"
        with path.open("w") as file:
            file.writelines(
                f"{n:<{LINE_BYTES}}\n" for n in range(mib * MIB // LINE_BYTES)
            )
        return path


def kills(run: Run) -> Json:
    """Kills sources, relays and destinations at random moments, under traffic at full speed."""
    results: Json = {}
    for mode in DURABLE_MODES:
        victims: Counter[str] = Counter()
        with (
            run.snaptree.cluster("chain:4", mode) as cluster,
            flooding(cluster) as finish,
        ):
            for _ in range(run.size(12, 200)):
                time.sleep(run.chance.uniform(0.02, 0.5))
                victim = run.chance.choice(list(ROLES))
                cluster.run("fault", "kill", victim)
                victims[ROLES[victim]] += 1
                time.sleep(run.chance.uniform(0, 0.05))
                cluster.run("fault", "restart", victim)
            results[mode] = {"kills": dict(victims), "ledger": finish()["ledger"]}
    return results | {"goal_met": True}


def resume(run: Run) -> Json:
    """Times the silence from the restart of a relay that has been dead for a second."""
    results: Json = {}
    for mode in DURABLE_MODES:
        restarts_ms = []
        with (
            run.snaptree.cluster("chain:4", mode) as cluster,
            flooding(cluster) as finish,
        ):
            for turn in range(run.size(1, 10)):
                relay = ("n1", "n2")[turn % 2]
                cluster.run("fault", "kill", relay)
                time.sleep(run.chance.uniform(1, 1.3))
                restarts_ms.append(time.time() * 1e3)
                cluster.run("fault", "restart", relay)
                wait_for_deliveries(cluster)
                time.sleep(1)
            stalls = finish()["stalls"]
        waits_ms = [
            round(resumed_ms(stalls, restart) - restart) for restart in restarts_ms
        ]
        results[mode] = {
            "median_ms": median(waits_ms),
            "max_ms": max(waits_ms),
            "first_arrival_max_ms": round(
                max(
                    min(
                        stall["ended_unix_ms"] - restart
                        for stall in stalls
                        if stall["ended_unix_ms"] > restart
                    )
                    for restart in restarts_ms
                )
            ),
            "restarts": len(waits_ms),
        }
    return results | {
        "goal_met": all(result["max_ms"] <= 500 for result in results.values())
    }


def resumed_ms(stalls: list[Json], restart_ms: float) -> float:
    """The frames that the relay had stored arrive first. Traffic has resumed when more follow."""
    resumed = restart_ms
    for stall in stalls:
        if stall["ended_unix_ms"] - stall["duration_ms"] < resumed + 100:
            resumed = max(resumed, stall["ended_unix_ms"])
    return resumed


def isolation(run: Run) -> Json:
    """Measures one pair with and without a dead leaf and a stalled consumer flooded beside it."""
    tree = run.scratch / "fork.txt"
    tree.write_text(FORK)
    lines = run.numbered_lines(run.size(8, 96))
    settings = (
        []
        if run.is_full
        else [f"{queue}_bytes={2 * MIB}" for queue in ("inbox", "outbox", "parking")]
        # Isolation needs parking for the frames under way, so they shrink with it.
        + [f"max_frame_bytes={MIB // 8}"]
    )
    results: Json = {}
    for mode in ("memory", "sync") if run.is_full else ("write",):
        alone, beside, resident = [], [], []
        with run.snaptree.cluster(str(tree), mode, settings) as cluster:

            def bench() -> Json:
                return cluster.bench(run.size(1, 3), "--from=source", "--to=healthy")

            for _ in range(run.size(1, 5)):
                alone.append(bench()["messages_per_second"])
                with two_floods(cluster, lines):
                    beside.append(bench()["messages_per_second"])
                    resident.append(
                        round(
                            max(
                                memory_mib(cluster.pid(relay))
                                for relay in ("near", "far")
                            ),
                            1,
                        )
                    )
            peak = max(
                memory_mib(cluster.pid(relay), "VmHWM") for relay in ("near", "far")
            )
        results[mode] = {
            "alone_messages_per_second": round(median(alone)),
            "beside_messages_per_second": round(median(beside)),
            "kept": round(median(beside) / median(alone), 3),
            "relay_rss_by_round_mib": resident,
            "relay_peak_rss_mib": round(peak, 1),
        }
    is_met = all(
        r["kept"] >= 0.8 and r["relay_peak_rss_mib"] < MEMORY_GOAL_MIB
        for r in results.values()
    )
    return results | {"goal_met": is_met}


@contextmanager
def two_floods(cluster: Cluster, lines: Path) -> Iterator[None]:
    """Floods both until their senders are held back. Afterwards, all must arrive exactly once."""
    with ExitStack() as stack:
        cluster.run("fault", "kill", "dead")
        # It stalls as soon as its pipe is full.
        stalled = stack.enter_context(ended(receiver(cluster, "stalled", lines)))
        senders = [
            stack.enter_context(ended(sender(cluster, "source", to, lines)))
            for to in ("dead", "stalled")
        ]
        wait_until("both floods are held back", lambda: is_held_back(cluster))
        yield
        if any(flood.poll() is not None for flood in senders):
            raise RuntimeError("a flood ended before the measurement did")
        cluster.run("fault", "restart", "dead")
        check_arrivals(stalled, lines)
        check_arrivals(
            stack.enter_context(ended(receiver(cluster, "dead", lines))), lines
        )
        for flood in senders:
            report_of(flood)


def is_held_back(cluster: Cluster) -> bool:
    source = status(cluster, "source")
    return "stalled" in source["full"] and "dead" in source["unreachable"]


def backlog(run: Run) -> Json:
    """Restarts a node that holds no backlog, the usual most (a full inbox), and ten times that."""
    usual_mib = run.size(2, 32)
    results: Json = {}
    for times in (0, 1, 10):
        lines = run.numbered_lines(times * usual_mib)
        with run.snaptree.cluster(
            "chain:2", "sync", [f"inbox_bytes={20 * usual_mib * MIB}"]
        ) as cluster:
            count = report_of(sender(cluster, "n0", "n1", lines))["sent"]
            wait_for_deliveries(cluster, "n1", count)
            peaks, starts = [memory_mib(cluster.pid("n1"), "VmHWM")], []
            full_mib = disk_mib(cluster, "n1")
            for _ in range(run.size(1, 5)):
                cluster.run("fault", "kill", "n1")
                began = time.monotonic()
                cluster.run("fault", "restart", "n1")
                status(cluster, "n1")
                starts.append(time.monotonic() - began)
            with ended(receiver(cluster, "n1", lines)) as consumer:
                check_arrivals(consumer, lines)
            peaks.append(memory_mib(cluster.pid("n1"), "VmHWM"))
            wait_until("the store shrinks", lambda: disk_mib(cluster, "n1") < 1)
            results[f"{times}x"] = {
                "backlog_mib": times * usual_mib,
                "start_ms": round(median(starts) * 1e3),
                "peak_rss_mib": round(max(peaks), 1),
                "disk_mib": round(full_mib, 1),
                "disk_after_delivery_mib": round(disk_mib(cluster, "n1"), 2),
            }
    usual, tenfold = results["1x"], results["10x"]
    is_bounded = tenfold["peak_rss_mib"] <= 1.25 * usual["peak_rss_mib"]
    return results | {
        "goal_met": is_bounded and tenfold["start_ms"] <= 10 * usual["start_ms"]
    }


@contextmanager
def flooding(cluster: Cluster) -> Iterator[Callable[[], Json]]:
    """Sends from n0 to n3 at full speed. Gives a function that ends it, and judges the ledger."""
    options = (
        "--from=n0",
        "--to=n3",
        "--keys",
        "--warm-up=0s",
        "--duration=1h",
        "--json",
    )
    with ended(cluster.start("bench", *options)) as bench:
        wait_for_deliveries(cluster)

        def finish() -> Json:
            bench.send_signal(signal.SIGINT)
            return report_of(bench)

        yield finish


@contextmanager
def ended(process: "subprocess.Popen[str]") -> Iterator["subprocess.Popen[str]"]:
    with process:
        try:
            yield process
        finally:
            process.kill()


def sender(
    cluster: Cluster, source: str, destination: str, lines: Path
) -> "subprocess.Popen[str]":
    return cluster.start(
        "send", "--from", source, "--to", destination, "--lines", lines, "--json"
    )


def receiver(cluster: Cluster, at: str, lines: Path) -> "subprocess.Popen[str]":
    count = lines.stat().st_size // (LINE_BYTES + 1)
    return cluster.start(
        "recv", "--at", at, "--count", count, f"--timeout={PATIENCE_S}s"
    )


def check_arrivals(consumer: "subprocess.Popen[str]", lines: Path) -> None:
    """The consumer takes as many as were sent, so a duplicate would leave another one out."""
    arrived = sorted(int(line) for line in consumer.stdout or ())
    if consumer.wait() != 0 or arrived != list(
        range(lines.stat().st_size // (LINE_BYTES + 1))
    ):
        raise RuntimeError(f"{consumer.args!r} did not get every message exactly once")


def status(cluster: Cluster, name: str) -> Json:
    node = cluster.nodes()[name]
    report: Json = cluster.snaptree.run(
        "status", "--admin-address", node["admin_address"]
    )["nodes"][name]
    return report


def wait_for_deliveries(
    cluster: Cluster, at: str = "n3", total: int | None = None
) -> None:
    """Until the node has had `total` messages, or else more than now."""

    def delivered() -> int:
        return int(status(cluster, at)["counters"]["messages_delivered"])

    wanted = delivered() + 1 if total is None else total
    wait_until(f"messages arrive at {at}", lambda: delivered() >= wanted)


def disk_mib(cluster: Cluster, name: str) -> float:
    return (
        sum(
            file.stat().st_size
            for file in Path(cluster.nodes()[name]["data_dir"]).iterdir()
        )
        / MIB
    )


def wait_until(what: str, holds: Callable[[], bool]) -> None:
    deadline = time.monotonic() + PATIENCE_S
    while not holds():
        if time.monotonic() > deadline:
            raise RuntimeError(f"waited in vain until {what}")
        time.sleep(0.1)


MEASUREMENTS = {
    measurement.__name__: measurement
    for measurement in (kills, resume, isolation, backlog)
}


def main() -> None:
    parser = argparse.ArgumentParser(prog="tests/resilience/run", description=__doc__)
    parser.add_argument(
        "--full", action="store_true", help="about 6 minutes, on a quiet machine"
    )
    parser.add_argument("--only", nargs="+", choices=MEASUREMENTS)
    parser.add_argument(
        "--binary",
        type=Path,
        help="default: $SNAPTREE_BIN, or the debug build; with --full, a release build",
    )
    parser.add_argument(
        "--seed",
        type=int,
        default=random.randrange(1 << 32),
        help="for victims and pauses",
    )
    parser.add_argument("--json", action="store_true")
    args = parser.parse_args()
    if not args.full:
        os.environ.setdefault("SNAPTREE_BIN", str(ROOT / "target/debug/snaptree"))
    clean_up_on_sigterm()
    print(f"seed {args.seed}", file=sys.stderr)
    results: Json = {}
    with tempfile.TemporaryDirectory(prefix="snaptree-resilience-") as scratch:
        run = Run(
            choose_binary(args.binary),
            args.full,
            random.Random(args.seed),
            Path(scratch),
        )
        for name in args.only or MEASUREMENTS:
            results[name] = MEASUREMENTS[name](run)
            if not args.full:
                del results[name]["goal_met"]
            for case, figures in results[name].items():
                print(
                    f"{name}, {case}: {json.dumps(figures)}",
                    file=sys.stderr if args.json else sys.stdout,
                    flush=True,
                )
    missed = sum(not result.get("goal_met", True) for result in results.values())
    if args.json:
        print(json.dumps(results | {"seed": args.seed, "machine": machine()}, indent=2))
    else:
        print(f"resilience: {len(results) - missed} passed, {missed} failed")
    sys.exit(1 if missed else 0)


if __name__ == "__main__":
    main()

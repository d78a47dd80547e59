"""Runs snaptree and its peers on the same chain of four servers, interleaved, and gives ratios.

No system uses TLS. Each run has fresh servers and one client process with one thread. Each system's
window and batch are the best of a few, found by trial before the runs. Then snaptree and NATS each
cross long, slow and flaky lines once.
"""

import argparse
import json
import os
import subprocess
import sys
import tempfile
import time
from dataclasses import dataclass
from itertools import product
from pathlib import Path
from statistics import median

import brokers
import lines
from local_cluster import (
    Json,
    Snaptree,
    choose_binary,
    clean_up_on_sigterm,
    machine,
    memory_mib,
    report_of,
)

TRIAL_SECONDS = 0.4
# Windows and batches, in messages.
Tuning = tuple[int, int]
# Ends the names of the cases and ratios that `--baseline` adds.
BASELINE = "@baseline"
# By the ending of their cases' names.
Builds = dict[str, Snaptree]


@dataclass(frozen=True)
class Work:
    payload_bytes: int
    figure: str
    tunings: tuple[Tuning, ...]


@dataclass(frozen=True)
class Ratio:
    work: str
    ours: str
    theirs: str
    goal: str


WORKS = {
    "small": Work(
        128,
        "messages_per_second",
        ((128, 16), (1024, 128), (8192, 512), (49152, 2048)),
    ),
    "large": Work(16384, "megabytes_per_second", ((32, 4), (128, 16), (512, 32))),
    "latency": Work(128, "p50_us", ((1, 1),)),
}
# JetStream's publisher gives each message an id, so `sync` is measured with idempotency keys.
OURS = {
    "snaptree": ("memory", []),
    "snaptree-write": ("write", ["--keys"]),
    "snaptree-sync": ("sync", ["--keys"]),
    "snaptree-sync-no-keys": ("sync", []),
}
# The same nodes, through a client on the generated types in place of `snaptree bench`.
GENERATED = {
    "generated": ("memory", "snaptree"),
    "generated-write": ("write", "snaptree-keys"),
    "generated-sync": ("sync", "snaptree-keys"),
    # And through the libraries.
    "library": ("memory", "library"),
    "python": ("memory", "python"),
    "python-asyncio": ("memory", "python-asyncio"),
}
IN_PYTHON = {"python", "python-asyncio", "nats-py", "zenoh"}
# `generated-write`, with the time of one fsync added for each node.
FLOOR = "write-and-fsyncs"
RATIOS = {
    "small_vs_nats": Ratio("small", "snaptree", "nats", ">= 3"),
    "large_vs_nats": Ratio("large", "snaptree", "nats", ">= 1.25"),
    "large_vs_relay": Ratio("large", "snaptree", "relay", ">= 0.8"),
    "durable_vs_jetstream": Ratio("small", "snaptree-sync", "jetstream", ">= 10"),
    "latency_vs_mosquitto": Ratio("latency", "snaptree", "mosquitto", "<= 1"),
    "generated_small_vs_nats": Ratio("small", "generated", "nats", ">= 3"),
    "generated_large_vs_nats": Ratio("large", "generated", "nats", ">= 3"),
    "generated_durable_vs_jetstream": Ratio(
        "small", "generated-sync", "jetstream", ">= 10"
    ),
    "large_durable_vs_jetstream": Ratio("large", "generated-sync", "jetstream", ">= 3"),
    "rust_vs_async_nats": Ratio("small", "library", "async-nats", ">= 3"),
    "python_vs_nats_py": Ratio("small", "python", "nats-py", ">= 2"),
    "asyncio_vs_nats_py": Ratio("small", "python-asyncio", "nats-py", ">= 2"),
    "python_vs_zenoh": Ratio("small", "python", "zenoh", "none"),
    "sync_latency_vs_floor": Ratio("latency", "generated-sync", FLOOR, "<= 1.2"),
}
SYSTEMS = [*OURS, *GENERATED, FLOOR, *brokers.STARTERS]
EVERY_CASE = [f"{work}/{system}" for work in WORKS for system in SYSTEMS]
USUAL_CASES = [
    *(
        f"{work}/{system}"
        for work in WORKS
        for system in ("snaptree", "nats", "mosquitto", "relay")
    ),
    *("small/snaptree-write", "small/snaptree-sync", "small/jetstream"),
    *("latency/snaptree-sync", "latency/jetstream"),
    *RATIOS,
    *lines.CASES,
]


STALLED_EXIT_CODE = 3


class Stalled(Exception):
    """A peer stopped delivering. Mosquitto can, under a large window."""


def figures(report: Json, idle_mib: float, relay_pid: int) -> dict[str, float]:
    latency = report["latency_us"] or {"p50": 0, "p99": 0}
    return {
        "messages_per_second": report["messages_per_second"],
        "megabytes_per_second": report["megabytes_per_second"],
        "p50_us": latency["p50"],
        "p99_us": latency["p99"],
        "idle_rss_mib": idle_mib,
        "peak_rss_mib": memory_mib(relay_pid, "VmHWM"),
    }


def measure_ours(
    snaptree: Snaptree, system: str, work: str, tuning: Tuning, seconds: float
) -> dict[str, float]:
    storage, options = OURS[system]
    with snaptree.cluster("chain:4", storage) as cluster:
        idle_mib = memory_mib(cluster.pid("n1"))
        report = cluster.bench(
            seconds,
            *(
                "--from=n0",
                "--to=n3",
                "--warm-up=250ms",
                f"--size={WORKS[work].payload_bytes}",
            ),
            *options,
            *(
                ["--latency"]
                if work == "latency"
                else [f"--in-flight={tuning[0]}", f"--batch={tuning[1]}"]
            ),
        )
        return figures(report, idle_mib, cluster.pid("n1"))


def run_client(
    name: str, ends: list[str], work: str, tuning: Tuning, seconds: float
) -> Json:
    arguments = [
        *(brokers.PYTHON_CLIENT if name in IN_PYTHON else [brokers.CLIENT]),
        name,
        *ends,
        WORKS[work].payload_bytes,
        *tuning,
        seconds,
    ]
    client = subprocess.Popen(
        list(map(str, arguments)),
        stdout=subprocess.PIPE,
        text=True,
        env=brokers.PEER_ENVIRONMENT,
    )
    try:
        return report_of(client)
    except RuntimeError as error:
        if client.returncode == STALLED_EXIT_CODE and name in brokers.STARTERS:
            raise Stalled from error
        raise


def measure_generated(
    snaptree: Snaptree, system: str, work: str, tuning: Tuning, seconds: float
) -> dict[str, float]:
    storage, client = GENERATED[system]
    with snaptree.cluster("chain:4", storage) as cluster:
        idle_mib = memory_mib(cluster.pid("n1"))
        ends = [cluster.nodes()[name]["address"] for name in ("n0", "n3")]
        report = run_client(client, ends, work, tuning, seconds)
        return figures(report, idle_mib, cluster.pid("n1"))


def measure_peer(
    peer: str, work: str, tuning: Tuning, seconds: float
) -> dict[str, float]:
    with brokers.running(peer) as chain:
        relay_pid = chain.servers[1].pid
        idle_mib = memory_mib(relay_pid)
        ends = [f"127.0.0.1:{port}" for port in (chain.publish_port, chain.ports[3])]
        return figures(
            run_client(peer, ends, work, tuning, seconds), idle_mib, relay_pid
        )


def fsync_us() -> float:
    """The median time to append a page and sync it, where the nodes have their stores.

    Like a node with one message at a time, it leaves the disk idle in between.
    """
    times = []
    with tempfile.TemporaryFile(buffering=0) as file:
        for _ in range(200):
            time.sleep(0.003)
            file.write(bytes(4096))
            began = time.perf_counter()
            os.fsync(file.fileno())
            times.append(time.perf_counter() - began)
    return median(times) * 1e6


def measure(
    builds: Builds, case: str, tuning: Tuning, seconds: float
) -> dict[str, float]:
    snaptree = builds[BASELINE if case.endswith(BASELINE) else ""]
    work, system = case.removesuffix(BASELINE).split("/")
    if system in OURS:
        return measure_ours(snaptree, system, work, tuning, seconds)
    if system in GENERATED:
        return measure_generated(snaptree, system, work, tuning, seconds)
    if system == FLOOR:
        floor = measure_generated(snaptree, "generated-write", work, tuning, seconds)
        floor["p50_us"] += brokers.SERVERS * fsync_us()
        return floor
    return measure_peer(system, work, tuning, seconds)


def work_of(case: str) -> Work:
    return WORKS[case.split("/")[0]]


def best_tuning(builds: Builds, case: str, stalled: list[Tuning]) -> Tuning:
    """Adds the tunings at which a peer stalls to `stalled`. Any other failure ends the run."""
    work = work_of(case)
    if len(work.tunings) == 1:
        return work.tunings[0]

    def trial(tuning: Tuning) -> float:
        try:
            return measure(builds, case, tuning, TRIAL_SECONDS)[work.figure]
        except Stalled:
            print(f"{case} stalls with {tuning}", file=sys.stderr)
            stalled.append(tuning)
            return 0

    return max(work.tunings, key=trial)


def spread(values: list[float]) -> Json:
    return {
        "median": median(values),
        "min": min(values),
        "max": max(values),
        "runs": values,
    }


def compare(builds: Builds, cases: list[str], runs: int, seconds: float) -> Json:
    samples: dict[str, list[dict[str, float]]] = {case: [] for case in cases}
    stalled: dict[str, list[Tuning]] = {case: [] for case in cases}
    tunings = {case: best_tuning(builds, case, stalled[case]) for case in cases}
    for run in range(runs):
        # Back and forth, so that a machine that drifts favours nobody.
        for case in reversed(cases) if run % 2 else cases:
            sample = measure(builds, case, tunings[case], seconds)
            samples[case].append(sample)
            figure = work_of(case).figure
            print(
                f"run {run + 1}/{runs}  {case:30}{sample[figure]:12,.0f} {figure}",
                file=sys.stderr,
            )

    results: Json = {}
    for case, taken in samples.items():
        has_latency = case.startswith("latency/")
        names = [name for name in taken[0] if has_latency or not name.endswith("_us")]
        results[case] = {
            name: spread([sample[name] for sample in taken]) for name in names
        }
        results[case]["window"], results[case]["batch"] = tunings[case]
        results[case]["stalled_with"] = stalled[case]
    ratios, ratios_by_run = {}, {}
    for (plain_name, ratio), build in product(RATIOS.items(), builds):
        name, systems = plain_name + build, (ratio.ours + build, ratio.theirs)
        pair = [f"{ratio.work}/{system}" for system in systems]
        if all(case in results for case in pair):
            ours, theirs = (results[case][WORKS[ratio.work].figure] for case in pair)
            ratios[name] = ours["median"] / theirs["median"]
            ratios_by_run[name] = [
                a / b for a, b in zip(ours["runs"], theirs["runs"], strict=True)
            ]
    method = {
        "runs": runs,
        "seconds": seconds,
        "machine": machine(),
        "versions": brokers.versions(),
    }
    return {
        "ratios": ratios,
        "ratios_by_run": ratios_by_run,
        "results": results,
        **method,
    }


def print_tables(report: Json) -> None:
    print(
        "| Case | Figure | Median | Spread | Relay's RSS idle / peak, MiB |\n|---|---|---|---|---|"
    )
    for case, result in report["results"].items():
        name = work_of(case).figure
        figure, idle, peak = (
            result[name],
            result["idle_rss_mib"],
            result["peak_rss_mib"],
        )
        print(
            f"| {case} | {name} | {figure['median']:,.0f} | {figure['min']:,.0f} to {figure['max']:,.0f}"
            f" | {idle['median']:.1f} / {peak['median']:.1f} |"
        )
    print("\n| Ratio | Of the medians | Run by run | Goal |\n|---|---|---|---|")
    for name, ratio in report["ratios"].items():
        by_run = report["ratios_by_run"][name]
        print(
            f"| {name} | {ratio:.2f} | {min(by_run):.2f} to {max(by_run):.2f} | {RATIOS[name.removesuffix(BASELINE)].goal} |"
        )
    print("\n| Over a line | snaptree | NATS core | Goal |\n|---|---|---|---|")
    for name, row in report["lines"].items():
        print(f"| {name} | {row['snaptree']:.2f} | {row['nats']:.2f} | {row['goal']} |")


def main() -> None:
    parser = argparse.ArgumentParser(prog="tests/peers/run", description=__doc__)
    parser.add_argument(
        "--binary", type=Path, help="default: $SNAPTREE_BIN, or a release build"
    )
    parser.add_argument(
        "--baseline",
        type=Path,
        help="another build, to run beside each of snaptree's cases on loopback",
    )
    parser.add_argument("--runs", type=int, default=5)
    parser.add_argument(
        "--seconds", type=float, default=1.0, help="of each run, after warming up"
    )
    parser.add_argument(
        "--only",
        nargs="+",
        action="extend",
        choices=[*RATIOS, *lines.CASES, *EVERY_CASE],
        metavar="CASE",
        help=f"a ratio ({', '.join(RATIOS)}), a line ({', '.join(lines.CASES)}), or WORK/SYSTEM of ({', '.join(WORKS)}) and ({', '.join(SYSTEMS)})",
    )
    parser.add_argument("--json", action="store_true")
    args = parser.parse_args()
    if args.runs < 1 or args.seconds < 0.1:
        parser.error("--runs must be at least 1, and --seconds at least 0.1")
    chosen = set(args.only or USUAL_CASES)
    for ratio in (RATIOS[name] for name in chosen & set(RATIOS)):
        chosen |= {f"{ratio.work}/{ratio.ours}", f"{ratio.work}/{ratio.theirs}"}
    clean_up_on_sigterm()
    snaptree = choose_binary(args.binary)
    builds = {"": snaptree}
    if args.baseline:
        builds[BASELINE] = choose_binary(args.baseline)
    cases = [
        case + build
        for case, build in product(EVERY_CASE, builds)
        if case in chosen and (not build or case.split("/")[1] in OURS | GENERATED)
    ]
    report = compare(builds, cases, args.runs, args.seconds)
    report["lines"] = lines.compare(
        snaptree, [case for case in lines.CASES if case in chosen]
    )
    if args.json:
        print(json.dumps(report, indent=2))
    else:
        print_tables(report)


if __name__ == "__main__":
    main()

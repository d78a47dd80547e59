"""Measures how snaptree's figures grow, over real processes, and draws the plots of the docs.

The figures go to docs/images/growth.json, and the plots are drawn from that file alone. A ledger
checks every run. The cost of routing in trees too large for one machine comes from the simulator.
"""

import argparse
import json
import sys
import tempfile
import time
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from itertools import pairwise
from pathlib import Path
from statistics import median

import plots
from local_cluster import (
    MIB,
    ROOT,
    Cluster,
    Json,
    Snaptree,
    choose_binary,
    clean_up_on_sigterm,
    cpu_seconds,
    machine,
    memory_mib,
)

Figures = dict[str, float]

ROUND_TRIP_MS = 50
IDLE_SECONDS = 3
LARGE_BYTES = 16384


@dataclass(frozen=True)
class Experiments:
    """Each curve has a method here, which gives one of its points from a fresh start."""

    snaptree: Snaptree
    seconds: float

    def pair(self, cluster: Cluster) -> Figures:
        bench = partial(cluster.bench, self.seconds, "--warm-up=250ms")
        latency = bench("--latency")["latency_us"]
        return {
            "p50_us": latency["p50"],
            "p99_us": latency["p99"],
            "small_messages_per_second": bench()["messages_per_second"],
            "large_megabytes_per_second": bench(f"--size={LARGE_BYTES}")[
                "megabytes_per_second"
            ],
        }

    def path(self, hops: int) -> Figures:
        with self.snaptree.cluster(f"chain:{hops + 1}") as cluster:
            return self.pair(cluster)

    def degree(self, links: int) -> Figures:
        with self.snaptree.cluster(f"star:{links + 1}") as cluster:
            figures = {
                "hub_idle_rss_mib": memory_mib(cluster.pid("n0")),
                **self.pair(cluster),
            }
            figures["all_to_all_messages_per_second"] = self.all_to_all(cluster)
            return figures | {
                "hub_peak_rss_mib": memory_mib(cluster.pid("n0"), "VmHWM")
            }

    def nodes(self, count: int) -> Figures:
        began = time.monotonic()
        with self.snaptree.cluster(f"binary:{count}") as cluster:
            figures = {"start_seconds": time.monotonic() - began, **idle(cluster)}
            figures["all_to_all_messages_per_second"] = self.all_to_all(cluster)
            # Between samples the cluster comes to rest, which takes longer in a large one.
            recovery = cluster.bench(
                max(2, count / 10) * self.seconds, "--recovery", "--warm-up=0s"
            )
            return figures | {
                "recovery_samples": recovery["messages"],
                "recovery_p50_ms": recovery["latency_us"]["p50"] / 1e3,
                "recovery_max_ms": recovery["latency_us"]["max"] / 1e3,
            }

    def tls(self, level: int) -> Figures:
        """Level 1 secures the links, and level 2 the clients' connections as well."""
        with tempfile.TemporaryDirectory(prefix="snaptree-secrets-") as secrets:
            self.snaptree.run("certs", "--tree=chain:4", "--out", secrets)
            settings = []
            for name in ("n0", "n1", "n2", "n3"):
                home = Path(secrets, "nodes", name)
                files = f'cert = "{home}/node.pem", key = "{home}/node.key"'
                settings += [
                    f'{name}:links.tls={{ {files}, ca = "{home}/ca.pem" }}',
                    f"{name}:messaging.tls={{ {files} }}",
                ][:level]
            with self.snaptree.cluster("chain:4", settings=settings) as cluster:
                return self.pair(cluster)

    def round_trip(self, frame_kib: int) -> Figures:
        frame_bytes = frame_kib << 10
        settings = [
            f"max_frame_bytes={frame_bytes}",
            f"outbox_bytes={max(8 * MIB, 4 * frame_bytes)}",
        ]
        with self.snaptree.cluster("chain:4", settings=settings) as cluster:
            for link in pairwise(("n0", "n1", "n2", "n3")):
                cluster.run("fault", "delay", *link, f"{ROUND_TRIP_MS // 2}ms")
            # Four frames a link are enough to keep the chain full.
            in_flight = f"--in-flight={12 * frame_bytes // LARGE_BYTES}"
            large = cluster.bench(3 * self.seconds, f"--size={LARGE_BYTES}", in_flight)
            latency = cluster.bench(self.seconds, "--latency", "--warm-up=0s")[
                "latency_us"
            ]
            return {
                "large_megabytes_per_second": large["megabytes_per_second"],
                "limit_megabytes_per_second": frame_bytes / 1e3 / ROUND_TRIP_MS,
                "p50_us": latency["p50"],
            }

    def routing(self, count: int) -> Figures:
        """In the simulator, from a cold start until every route is right."""
        report = self.snaptree.run(
            "sim", "--measure", f"--tree=random:{count}:1", "--runs=0"
        )
        routing = report["trees"][0]["routing"]
        return {"rounds": routing.pop("rounds")} | {
            f"{name}_{kind}": spread[kind]
            for name, spread in routing.items()
            for kind in ("mean", "max")
        }

    def all_to_all(self, cluster: Cluster) -> float:
        return float(cluster.bench(self.seconds, "--all-to-all")["messages_per_second"])


def idle(cluster: Cluster) -> Figures:
    pids = cluster.pids()
    time.sleep(0.5)
    began, cpu_before = time.monotonic(), sum(map(cpu_seconds, pids))
    time.sleep(IDLE_SECONDS)
    share = (sum(map(cpu_seconds, pids)) - cpu_before) / (time.monotonic() - began)
    sizes = list(map(memory_mib, pids))
    return {
        "idle_percent_of_a_core": 100 * share,
        "idle_rss_mib": median(sizes),
        "idle_rss_max_mib": max(sizes),
    }


CURVES: dict[str, tuple[Callable[[Experiments, int], Figures], str, list[int]]] = {
    "path": (Experiments.path, "hops", [1, 2, 4, 8, 16, 32]),
    "degree": (Experiments.degree, "links", [2, 10, 30, 100]),
    "nodes": (Experiments.nodes, "nodes", [3, 7, 15, 31, 63, 127]),
    "tls": (Experiments.tls, "level", [0, 1, 2]),
    "round_trip": (Experiments.round_trip, "frame_kib", [256, 1024, 4096]),
    "routing": (Experiments.routing, "nodes", [10, 100, 1000, 10_000]),
}


def measure(experiments: Experiments, curve: str, runs: int) -> Json:
    experiment, axis, values = CURVES[curve]
    samples: dict[int, list[Figures]] = {value: [] for value in values}
    for _ in range(runs):
        for value in values:
            figures = experiment(experiments, value)
            samples[value].append(figures)
            print(
                f"{curve}, {axis} {value}:",
                {k: round(v, 1) for k, v in figures.items()},
                file=sys.stderr,
            )
    points = [
        {axis: value}
        | {name: round(median(run[name] for run in taken), 2) for name in taken[0]}
        for value, taken in samples.items()
    ]
    return {
        "runs": runs,
        "seconds": experiments.seconds,
        "machine": machine(),
        "points": points,
    }


def main() -> None:
    parser = argparse.ArgumentParser(prog="tests/peers/growth", description=__doc__)
    parser.add_argument(
        "--binary", type=Path, help="default: $SNAPTREE_BIN, or a release build"
    )
    parser.add_argument(
        "--only", nargs="+", choices=CURVES, help="keep the other curves' figures"
    )
    parser.add_argument(
        "--runs", type=int, default=1, help="each point is the median of this many"
    )
    parser.add_argument(
        "--seconds", type=float, default=1.0, help="of each measurement"
    )
    parser.add_argument(
        "--plot", action="store_true", help="measure nothing, and only draw"
    )
    parser.add_argument("--out", type=Path, default=ROOT / "docs/images")
    args = parser.parse_args()
    if args.runs < 1 or args.seconds < 0.1:
        parser.error("--runs must be at least 1, and --seconds at least 0.1")
    clean_up_on_sigterm()
    path = args.out / "growth.json"
    results = json.loads(path.read_text()) if args.plot or path.exists() else {}
    if not args.plot:
        args.out.mkdir(parents=True, exist_ok=True)
        experiments = Experiments(choose_binary(args.binary), args.seconds)
        for curve in args.only or CURVES:
            results[curve] = measure(experiments, curve, args.runs)
            path.write_text(json.dumps(results, indent=2) + "\n")
    plots.draw(results, args.out)


if __name__ == "__main__":
    main()

"""snaptree and NATS core over the lines that sites have, both through the same shaper."""

import json
import subprocess
import sys
from collections.abc import Callable, Sequence
from dataclasses import asdict, dataclass, replace

import brokers
from local_cluster import MIB, Json, Snaptree
from sites import Line, Sites, running

ROUND_TRIP_MS = 50
LONG = Line(ROUND_TRIP_MS)
SLOW = Line(ROUND_TRIP_MS, 1_000_000)
LARGE_BYTES = 16384
Figures = dict[str, float]

GOALS = {
    "sites.in_p50_round_trips": "<= 1.5",
    "sites.in_p99_round_trips": "<= 3",
    "sites.out_p50_round_trips": "<= 1.5",
    "sites.out_p99_round_trips": "<= 3",
    "bulk.one_source_frames_per_round_trip": ">= 0.85",
    "bulk.hundred_sources_frames_per_round_trip": ">= 0.85",
    "slow_line.share": ">= 0.9",
    "slow_line.share_with_resets": ">= 0.7",
    "slow_leaf.p99_ms": "< 50",
    "slow_leaf.share_of_throughput": ">= 0.8",
    "stalled_node.p99_ms": "< 50",
    "stalled_node.share_of_throughput": ">= 0.8",
    "urgent.slowest_ms": "< 1000",
    "telemetry.wire_share": "<= 0.2",
}


@dataclass(frozen=True)
class Flow:
    source: str
    destination: str
    size_bytes: int = LARGE_BYTES
    per_second: float | None = None
    count: int | None = None
    # For NATS alone, which drops what it cannot carry. snaptree makes its senders wait.
    window: int | None = None
    is_urgent: bool = False
    is_background: bool = False
    is_read: bool = True


def play(
    sites: Sites,
    flows: Sequence[Flow],
    warm_up_s: float,
    seconds: float,
    grace_s: float = 5,
) -> list[Json]:
    is_nats = sites.system == "nats"
    plan = {
        "is_nats": is_nats,
        "warm_up_s": warm_up_s,
        "seconds": seconds,
        "grace_s": grace_s,
        "flows": [
            asdict(flow if is_nats else replace(flow, window=None))
            | {
                "from": sites.address(flow.source),
                "to": sites.address(flow.destination),
            }
            for flow in flows
        ],
    }
    output = subprocess.run(
        [brokers.CLIENT, "flows"],
        input=json.dumps(plan),
        stdout=subprocess.PIPE,
        text=True,
        check=True,
        env=brokers.PEER_ENVIRONMENT,
        timeout=120 + warm_up_s + seconds + grace_s,
    ).stdout
    results: list[Json] = json.loads(output)
    if not is_nats and any(result["out_of_step"] for result in results):
        raise RuntimeError("snaptree lost, repeated or reordered a message")
    return results


def percentile_ms(results: Sequence[Json], percent: int) -> float:
    """Raises if a message is missing, since the others' times would flatter."""
    if any(result["received"] != result["sent"] for result in results):
        raise RuntimeError("a timed message did not arrive")
    times = sorted(time for result in results for time in result["latencies_ms"])
    return float(times[min(len(times) * percent // 100, len(times) - 1)])


def rate(results: Sequence[Json]) -> float:
    return float(sum(result["bytes_per_second"] for result in results))


def names(count: int) -> list[str]:
    return [f"site{number}" for number in range(count)]


def behind_a_hub(count: int) -> dict[str, str]:
    return {"hub": "hq"} | dict.fromkeys(names(count), "hub")


def many_sites(snaptree: Snaptree, system: str) -> Figures:
    inward = [Flow(site, "hq", 128, per_second=4) for site in names(100)]
    outward = [Flow("hq", site, 128, per_second=4) for site in names(100)]
    with running(snaptree, system, behind_a_hub(100), {"hub": LONG}, "write") as sites:
        results = play(sites, inward + outward, 2, 10)
    return {
        f"{way}_p{percent}_round_trips": percentile_ms(part, percent) / ROUND_TRIP_MS
        for way, part in (("in", results[:100]), ("out", results[100:]))
        for percent in (50, 99)
    }


def bulk(snaptree: Snaptree, system: str) -> Figures:
    figures = {}
    for name, count, window in (("one_source", 1, 1024), ("hundred_sources", 100, 16)):
        flows = [Flow(site, "hq", window=window) for site in names(count)]
        with running(snaptree, system, behind_a_hub(count), {"hub": LONG}) as sites:
            per_round_trip = rate(play(sites, flows, 6, 8)) * ROUND_TRIP_MS / 1000
        figures[f"{name}_frames_per_round_trip"] = per_round_trip / MIB
    return figures


def slow_line(snaptree: Snaptree, system: str) -> Figures:
    figures = {}
    for name, line, seconds in (
        ("share", SLOW, 12),
        ("share_with_resets", replace(SLOW, reset_every_s=10), 30),
    ):
        with running(snaptree, system, {"site": "hq"}, {"site": line}) as sites:
            results = play(sites, [Flow("site", "hq", 1024, window=128)], 3, seconds)
        figures[name] = rate(results) * 8 / line.bits_per_second
    return figures


def healthy_pair(sites: Sites, floods: Sequence[Flow]) -> Figures:
    """From one of the flooding sites, so that both share a link."""
    pair = Flow("site0", "healthy", window=512)
    alone = rate(play(sites, [pair], 1, 4))
    timed = play(sites, [Flow("site0", "healthy", 128, per_second=100), *floods], 4, 5)
    beside = rate(play(sites, [pair, *floods], 2, 4)[:1])
    return {
        "p99_ms": percentile_ms(timed[:1], 99),
        "share_of_throughput": beside / alone,
    }


def slow_leaf(snaptree: Snaptree, system: str) -> Figures:
    parents = dict.fromkeys(["site0", "healthy", "slow"], "hub")
    flood = Flow("site0", "slow", window=32, is_background=True)
    with running(snaptree, system, parents, {"slow": SLOW}) as sites:
        return healthy_pair(sites, [flood])


def stalled_node(snaptree: Snaptree, system: str) -> Figures:
    parents = dict.fromkeys([*names(100), "healthy", "stalled"], "hub")
    floods = [Flow(site, "stalled", count=256, is_read=False) for site in names(100)]
    with running(snaptree, system, parents, {}) as sites:
        return healthy_pair(sites, floods)


def urgent(snaptree: Snaptree, system: str) -> Figures:
    logs = Flow("site0", "hq", count=6_000_000 // LARGE_BYTES, is_background=True)
    alarms = Flow("site0", "hq", 128, per_second=0.77, is_urgent=True)
    line = Line(ROUND_TRIP_MS, 2_000_000)
    with running(snaptree, system, behind_a_hub(1), {"hub": line}) as sites:
        results = play(sites, [alarms, logs], 0.1, 12, grace_s=30)
    return {"slowest_ms": percentile_ms(results[:1], 100)}


def telemetry(snaptree: Snaptree, system: str) -> Figures:
    with running(snaptree, system, {"site": "hq"}, {"site": LONG}) as sites:
        [result] = play(sites, [Flow("site", "hq", 0, count=10_000)], 0, 10)
        return {"wire_share": sites.close_line("site") / result["received_bytes"]}


CASES: dict[str, Callable[[Snaptree, str], Figures]] = {
    "sites": many_sites,
    "bulk": bulk,
    "slow_line": slow_line,
    "slow_leaf": slow_leaf,
    "stalled_node": stalled_node,
    "urgent": urgent,
    "telemetry": telemetry,
}


def compare(snaptree: Snaptree, cases: Sequence[str]) -> Json:
    """By figure: its goal, and one run of each system."""
    report: Json = {}
    for case in cases:
        for system in ("snaptree", "nats"):
            for figure, value in CASES[case](snaptree, system).items():
                name = f"{case}.{figure}"
                report.setdefault(name, {"goal": GOALS[name]})[system] = value
                print(f"{name:45}{system:10}{value:10.2f}", file=sys.stderr)
    return report

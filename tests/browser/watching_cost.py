"""Measures what being watched costs the nodes: CPU time when idle, and throughput when busy.

Usage: watching_cost.py SNAPTREE TREE...
"""

import json
import re
import statistics
import subprocess
import sys
import tempfile
import time
import urllib.request
from pathlib import Path

ROUNDS = 5
SECONDS = 3


def cpu_seconds(pids: list[int]) -> float:
    files = [
        file for pid in pids for file in Path(f"/proc/{pid}").glob("task/*/schedstat")
    ]
    return sum(int(file.read_text().split()[0]) for file in files) / 1e9


def watch(url: str | None) -> None:
    """For SECONDS, polls `url`, if there is one, as the page does."""
    direct = urllib.request.build_opener(urllib.request.ProxyHandler({}))
    start = time.monotonic()
    while time.monotonic() < start + SECONDS:
        time.sleep(
            json.load(direct.open(url))["interval_ms"] / 1000 if url else SECONDS
        )


def percent_of_core(pids: list[int], url: str | None) -> float:
    before, start = cpu_seconds(pids), time.monotonic()
    watch(url)
    return 100 * (cpu_seconds(pids) - before) / (time.monotonic() - start)


def messages_per_second(snaptree: str, home: str, url: str | None) -> float:
    command = [snaptree, "bench", "--dir", home, "--json", "--warm-up=0s"]
    with subprocess.Popen(
        [*command, f"--duration={SECONDS}s"], stdout=subprocess.PIPE
    ) as bench:
        watch(url)
        report, _ = bench.communicate()
    if bench.returncode:
        sys.exit(f"the benchmark failed: {report!r}")
    return float(json.loads(report)["messages_per_second"])


def measure(snaptree: str, home: str) -> str:
    nodes = json.loads(Path(home, "cluster.json").read_text())["nodes"]
    pids = [node["pid"] for node in nodes.values()]
    command = [snaptree, "dashboard", "--dir", home, "--listen", "127.0.0.1:0"]
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as server:
        try:
            assert server.stdout
            [url] = re.findall(r"http://\S+", server.stdout.readline())
            urls = [None, f"{url}api/state"]
            idle = [[percent_of_core(pids, u) for u in urls] for _ in range(ROUNDS)]
            busy = [
                [messages_per_second(snaptree, home, u) for u in urls]
                for _ in range(ROUNDS)
            ]
        finally:
            server.terminate()
    alone, watched = map(statistics.median, zip(*idle, strict=True))
    kept = [beside / without for without, beside in busy]
    return (
        f"idle, {alone:.1f}% of one core with no page open and {watched:.1f}% with one; "
        f"{statistics.median(kept):.0%} of the throughput is kept ({min(kept):.0%} to {max(kept):.0%})"
    )


def main(snaptree: str, *trees: str) -> None:
    for tree in trees:
        with tempfile.TemporaryDirectory() as home:
            subprocess.check_output(
                [snaptree, "up", "--tree", tree, "--detach", "--dir", home]
            )
            try:
                print(f"{tree}: {measure(snaptree, home)}")
            finally:
                subprocess.check_output([snaptree, "down", "--dir", home])


if __name__ == "__main__":
    main(*sys.argv[1:])

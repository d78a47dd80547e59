"""Measures the CPU time that being watched costs the nodes.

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

ROUNDS = 3
SECONDS = 5


def cpu_seconds(pids: list[int]) -> float:
    files = [
        file for pid in pids for file in Path(f"/proc/{pid}").glob("task/*/schedstat")
    ]
    return sum(int(file.read_text().split()[0]) for file in files) / 1e9


def percent_of_core(pids: list[int], url: str | None) -> float:
    """Polls `url`, if there is one, as the page does."""
    direct = urllib.request.build_opener(urllib.request.ProxyHandler({}))
    before, start = cpu_seconds(pids), time.monotonic()
    while time.monotonic() < start + SECONDS:
        time.sleep(
            json.load(direct.open(url))["interval_ms"] / 1000 if url else SECONDS
        )
    return 100 * (cpu_seconds(pids) - before) / (time.monotonic() - start)


def measure(snaptree: str, home: str) -> str:
    nodes = json.loads(Path(home, "cluster.json").read_text())["nodes"]
    pids = [node["pid"] for node in nodes.values()]
    command = [snaptree, "dashboard", "--dir", home, "--listen", "127.0.0.1:0"]
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as server:
        try:
            assert server.stdout
            [url] = re.findall(r"http://\S+", server.stdout.readline())
            urls = [None, f"{url}api/state"]
            rounds = [[percent_of_core(pids, u) for u in urls] for _ in range(ROUNDS)]
        finally:
            server.terminate()
    alone, watched = map(statistics.median, zip(*rounds, strict=True))
    return f"{alone:.1f}% of one core with no page open, {watched:.1f}% with one"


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

"""Starts snaptree clusters for the measuring scripts, and reads what /proc says of a process."""

import json
import os
import platform
import signal
import subprocess
import tempfile
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

Json = dict[str, Any]

ROOT = Path(__file__).resolve().parents[2]
MIB = 1 << 20
COMMAND_TIMEOUT_S = 600


@dataclass(frozen=True)
class Snaptree:
    binary: Path

    def start(self, *arguments: object) -> "subprocess.Popen[str]":
        # A node would take these for settings of its own.
        environment = {
            k: v for k, v in os.environ.items() if not k.startswith("SNAPTREE_")
        }
        command = [str(self.binary), *map(str, arguments)]
        return subprocess.Popen(
            command, env=environment, stdout=subprocess.PIPE, text=True
        )

    def run(self, *arguments: object) -> Json:
        return report_of(self.start(*arguments, "--json"))

    @contextmanager
    def cluster(
        self, tree: str, storage: str = "memory", settings: Sequence[str] = ()
    ) -> Iterator["Cluster"]:
        with tempfile.TemporaryDirectory(prefix="snaptree-measure-") as directory:
            options = [f"--set={setting}" for setting in settings]
            self.run(
                "up",
                "--detach",
                "--dir",
                directory,
                "--tree",
                tree,
                *(["--mesh"] if tree.startswith(("ring:", "grid:")) else []),
                "--storage",
                storage,
                *options,
            )
            try:
                yield Cluster(self, Path(directory))
            finally:
                self.run("down", "--dir", directory)


@dataclass(frozen=True)
class Cluster:
    snaptree: Snaptree
    directory: Path

    def run(self, *arguments: object) -> Json:
        return self.snaptree.run(*arguments, "--dir", self.directory)

    def start(self, *arguments: object) -> "subprocess.Popen[str]":
        return self.snaptree.start(*arguments, "--dir", self.directory)

    def bench(self, seconds: float, *arguments: object) -> Json:
        """Raises unless the ledger found every message delivered exactly once."""
        return self.run("bench", "--duration", f"{round(seconds * 1000)}ms", *arguments)

    def nodes(self) -> dict[str, Json]:
        nodes: dict[str, Json] = json.loads(
            (self.directory / "cluster.json").read_text()
        )["nodes"]
        return nodes

    def pids(self) -> list[int]:
        return [node["pid"] for node in self.nodes().values()]

    def pid(self, name: str) -> int:
        return int(self.nodes()[name]["pid"])


def report_of(process: "subprocess.Popen[str]") -> Json:
    """Waits for a command, and returns its JSON. Raises if it failed."""
    try:
        output, _ = process.communicate(timeout=COMMAND_TIMEOUT_S)
    finally:
        process.kill()
    if process.returncode != 0:
        raise RuntimeError(
            f"{process.args!r} exited with {process.returncode}\n{output}"
        )
    report: Json = json.loads(output)
    return report


def choose_binary(given: Path | None) -> Snaptree:
    """The given binary, or $SNAPTREE_BIN, or a release build of this checkout."""
    chosen = given or os.environ.get("SNAPTREE_BIN")
    if not chosen:
        subprocess.run(
            ["cargo", "build", "--release", "--locked"], cwd=ROOT, check=True
        )
        chosen = (
            ROOT / os.environ.get("CARGO_TARGET_DIR", "target") / "release/snaptree"
        )
    return Snaptree(Path(chosen).resolve(strict=True))


def clean_up_on_sigterm() -> None:
    signal.signal(signal.SIGTERM, signal.default_int_handler)


def memory_mib(pid: int, field: str = "VmRSS") -> float:
    """The resident set, or with VmHWM the most that it has been."""
    lines = Path(f"/proc/{pid}/status").read_text().splitlines()
    return next(
        int(line.split()[1]) / 1024 for line in lines if line.startswith(f"{field}:")
    )


def cpu_seconds(pid: int) -> float:
    """Of the threads that are alive, to the nanosecond: clock ticks would miss an idle node."""
    threads = Path(f"/proc/{pid}/task").glob("*/schedstat")
    return sum(int(thread.read_text().split()[0]) for thread in threads) / 1e9


def machine() -> Json:
    lines = Path("/proc/cpuinfo").read_text().splitlines()
    models = (
        line.split(":")[1].strip() for line in lines if line.startswith("model name")
    )
    return {
        "cpu": next(models, platform.machine()),
        "cores": len(os.sched_getaffinity(0)),
    }

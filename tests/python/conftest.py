"""A local cluster for each test."""

import json
import subprocess
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import pytest


@dataclass
class Cluster:
    directory: Path

    def run(self, *arguments: str) -> str:
        command = ["snaptree", *arguments, "--dir", str(self.directory)]
        return subprocess.check_output(command, text=True, timeout=120)

    def up(self, tree: str, *flags: str) -> list[str]:
        """Gives the Messaging addresses."""
        nodes = json.loads(self.run("up", "--tree", tree, "--detach", "--json", *flags))
        return [node["address"] for node in nodes["nodes"].values()]


@pytest.fixture
def cluster(tmp_path: Path) -> Iterator[Cluster]:
    cluster = Cluster(tmp_path / "cluster")
    yield cluster
    if cluster.directory.exists():
        cluster.run("down")

"""A tree of snaptree nodes or of NATS leaf nodes on loopback, with a shaper on some links."""

import json
import subprocess
import tempfile
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path

import brokers
from local_cluster import Snaptree

# For clients, for links, for Admin, and for the shaper before its parent.
PORTS_EACH = 4


@dataclass(frozen=True)
class Line:
    round_trip_ms: int
    # 0 for no limit, and for no resets.
    bits_per_second: int = 0
    reset_every_s: int = 0


@dataclass
class Sites:
    system: str
    names: list[str]
    parents: Mapping[str, str]
    servers: brokers.Chain
    shapers: dict[str, "subprocess.Popen[str]"] = field(default_factory=dict)

    def address(self, name: str, purpose: int = 0) -> str:
        port = self.servers.ports[purpose * len(self.names) + self.names.index(name)]
        return f"127.0.0.1:{port}"

    def uplink(self, name: str) -> str:
        if name in self.shapers:
            return self.address(name, 3)
        return self.address(self.parents[name], 1)

    def open_line(self, name: str, line: Line) -> None:
        ends = [self.address(name, 3), self.address(self.parents[name], 1)]
        shape = [line.round_trip_ms, line.bits_per_second, line.reset_every_s]
        self.shapers[name] = subprocess.Popen(
            [brokers.CLIENT, "shape", *ends, *map(str, shape)],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            text=True,
            env=brokers.PEER_ENVIRONMENT,
        )

    def close_line(self, name: str) -> int:
        """Returns the bytes that it has carried."""
        return int(self.shapers[name].communicate(timeout=10)[0])

    def snaptree_config(self, name: str, storage: str) -> list[str]:
        children = [child for child, parent in self.parents.items() if parent == name]
        lines = [
            f'name = "{name}"',
            f"members = {json.dumps(self.names)}",
            f"children = {json.dumps(children)}",
            f'storage = "{storage}"',
            f'data_dir = "{name}"',
            f'messaging.listen = "{self.address(name)}"',
            f'links.listen = "{self.address(name, 1)}"',
            f'admin.listen = "{self.address(name, 2)}"',
        ]
        if name in self.parents:
            lines.append(f'parent.name = "{self.parents[name]}"')
            lines.append(f'parent.address = "{self.uplink(name)}"')
        return lines

    def nats_config(self, name: str) -> list[str]:
        remote = (
            f'{{url: "nats://{self.uplink(name)}"}}' if name in self.parents else ""
        )
        return [
            f"server_name: {name}",
            f"listen: {self.address(name)}",
            # Or a server would learn its parent's own address, and dial round the shaper.
            f"leafnodes {{ listen: {self.address(name, 1)}, no_advertise: true",
            f"  reconnect: 1, remotes: [{remote}] }}",
        ]


@contextmanager
def running(
    snaptree: Snaptree,
    system: str,
    parents: Mapping[str, str],
    lines: Mapping[str, Line],
    storage: str = "memory",
) -> Iterator[Sites]:
    """`parents` lists each node after its own parent. `lines` are named by their child."""
    names = list(dict.fromkeys([*parents.values(), *parents]))
    with tempfile.TemporaryDirectory(prefix="snaptree-sites-") as directory:
        servers = brokers.Chain(
            Path(directory), brokers.free_ports(PORTS_EACH * len(names))
        )
        sites = Sites(system, names, parents, servers)
        try:
            for name, line in lines.items():
                sites.open_line(name, line)
            for index, name in enumerate(names):
                if system == "nats":
                    config = servers.config(index, *sites.nats_config(name))
                    servers.launch(index, "nats-server", "-c", config)
                else:
                    config = servers.config(
                        index, *sites.snaptree_config(name, storage)
                    )
                    servers.launch(index, snaptree.binary, "node", "--config", config)
            yield sites
        finally:
            servers.stop()
            for shaper in sites.shapers.values():
                shaper.kill()
                shaper.wait()

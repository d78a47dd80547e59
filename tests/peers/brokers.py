"""Each peer as a chain of four servers on loopback, with the settings that suit it best."""

import json
import os
import socket
import subprocess
import tempfile
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field
from pathlib import Path

from local_cluster import Json

SERVERS = 4
CLIENT = Path(__file__).resolve().parent / "target/release/peers"
PYTHON_CLIENT = [
    CLIENT.parents[1] / "venv/bin/python",
    CLIENT.parents[2] / "python_clients.py",
]
START_TIMEOUT_S = 20
# glibc would otherwise hand each large block back to the system, and fault it in again.
KEEP_LARGE_BLOCKS = {
    "MALLOC_TRIM_THRESHOLD_": str(64 << 20),
    "MALLOC_MMAP_THRESHOLD_": str(16 << 20),
}
PEER_ENVIRONMENT = os.environ | KEEP_LARGE_BLOCKS


@dataclass
class Chain:
    directory: Path
    # Clients use the first of these to publish and the fourth to subscribe. The rest are links.
    ports: list[int]
    servers: dict[int, "subprocess.Popen[bytes]"] = field(default_factory=dict)
    publish_port: int = 0

    def launch(self, index: int, *command: object) -> None:
        """Starts a server, and returns when it listens."""
        log = self.directory / f"{index}.log"
        with log.open("w") as output:
            server = subprocess.Popen(
                list(map(str, command)),
                stdout=output,
                stderr=output,
                env=PEER_ENVIRONMENT,
            )
        self.servers[index] = server
        deadline = time.monotonic() + START_TIMEOUT_S
        while server.poll() is None and time.monotonic() < deadline:
            try:
                socket.create_connection(("127.0.0.1", self.ports[index])).close()
                return
            except ConnectionRefusedError:
                time.sleep(0.005)
        raise RuntimeError(f"{command[0]} did not start:\n{log.read_text()}")

    def stop(self) -> None:
        for server in self.servers.values():
            server.kill()
            server.wait()

    def config(self, index: int, *lines: str) -> Path:
        path = self.directory / f"{index}.conf"
        path.write_text("\n".join(lines) + "\n")
        return path


def start_mosquitto(chain: Chain) -> None:
    # From the far end, so that no bridge has to wait before it dials again.
    for index in reversed(range(SERVERS)):
        lines = [
            f"listener {chain.ports[index]} 127.0.0.1",
            "allow_anonymous true",
            "max_inflight_messages 0",
            "max_queued_messages 1000000",
            "set_tcp_nodelay true",
            # It is compared with `memory`, so it need not save anything either.
            "persistence false",
        ]
        if index + 1 < SERVERS:
            lines += [
                f"connection bridge{index}",
                f"address 127.0.0.1:{chain.ports[index + 1]}",
                "topic t out 2",
                "cleansession false",
                "notifications false",
            ]
        chain.launch(index, "mosquitto", "-c", chain.config(index, *lines))


def start_nats(chain: Chain, jetstream: bool = False) -> None:
    for index in range(SERVERS):
        upstream = (
            f'{{url: "nats://127.0.0.1:{chain.ports[SERVERS + index - 1]}"}}'
            if index
            else ""
        )
        lines = [
            f"server_name: s{index}",
            f"listen: 127.0.0.1:{chain.ports[index]}",
            f"leafnodes {{ listen: 127.0.0.1:{chain.ports[SERVERS + index]}",
            f"  reconnect: 1, remotes: [{upstream}] }}",
        ]
        if jetstream:
            lines.append(
                f'jetstream {{ domain: d{index}, store_dir: "{chain.directory / str(index)}" }}'
            )
        chain.launch(index, "nats-server", "-c", chain.config(index, *lines))


def start_jetstream(chain: Chain) -> None:
    start_nats(chain, jetstream=True)
    for index in range(SERVERS):
        stream: Json = {"name": f"S{index}", "storage": "file"}
        if index == 0:
            stream["subjects"] = ["t"]
        else:
            api = f"$JS.d{index - 1}.API"
            # A source that finds no upstream waits for seconds before it asks again.
            nats_request(chain.ports[index], f"{api}.STREAM.INFO.S{index - 1}", {})
            stream["sources"] = [{"name": f"S{index - 1}", "external": {"api": api}}]
        nats_request(chain.ports[index], f"$JS.API.STREAM.CREATE.S{index}", stream)
    consumer = {"durable_name": "C", "ack_policy": "explicit", "max_ack_pending": -1}
    request = {"stream_name": "S3", "config": consumer}
    nats_request(chain.ports[3], "$JS.API.CONSUMER.DURABLE.CREATE.S3.C", request)


def nats_request(port: int, subject: str, request: Json) -> None:
    """Asks until something answers, and raises if the answer is an error."""
    body = json.dumps(request)
    deadline = time.monotonic() + START_TIMEOUT_S
    with socket.create_connection(("127.0.0.1", port), START_TIMEOUT_S) as connection:
        connection.sendall(
            b'CONNECT {"verbose":false,"headers":true,"no_responders":true}\r\n'
        )
        connection.sendall(f"SUB reply{port} 1\r\n".encode())
        with connection.makefile("rb") as lines:
            while time.monotonic() < deadline:
                connection.sendall(
                    f"PUB {subject} reply{port} {len(body)}\r\n{body}\r\n".encode()
                )
                header = next(
                    line for line in lines if line.startswith((b"MSG", b"HMSG"))
                )
                answer = lines.read(int(header.split()[-1]))
                if header.startswith(b"MSG"):
                    if "error" in json.loads(answer):
                        raise RuntimeError(f"{subject}: {answer!r}")
                    return
                time.sleep(0.01)
    raise RuntimeError(f"nothing answers {subject}")


def start_relay(chain: Chain) -> None:
    upstream = chain.publish_port = chain.ports[SERVERS]
    for index, port in enumerate(chain.ports[:SERVERS]):
        chain.launch(
            index, CLIENT, "serve", f"127.0.0.1:{port}", f"127.0.0.1:{upstream}"
        )
        upstream = port


def start_zenoh(chain: Chain) -> None:
    addresses = [f"127.0.0.1:{port}" for port in chain.ports]
    for index in range(SERVERS):
        chain.launch(
            index,
            *PYTHON_CLIENT,
            "zenoh-router",
            addresses[index],
            *addresses[:index][-1:],
        )


STARTERS: dict[str, Callable[[Chain], None]] = {
    "mosquitto": start_mosquitto,
    "nats": start_nats,
    "jetstream": start_jetstream,
    "relay": start_relay,
    "async-nats": start_nats,
    "nats-py": start_nats,
    "zenoh": start_zenoh,
}


@contextmanager
def running(peer: str) -> Iterator[Chain]:
    with tempfile.TemporaryDirectory(prefix="snaptree-peer-") as directory:
        ports = free_ports(2 * SERVERS)
        chain = Chain(Path(directory), ports, publish_port=ports[0])
        try:
            STARTERS[peer](chain)
            yield chain
        finally:
            chain.stop()


def free_ports(count: int) -> list[int]:
    with ExitStack() as stack:
        listeners = [
            stack.enter_context(socket.create_server(("127.0.0.1", 0)))
            for _ in range(count)
        ]
        return [listener.getsockname()[1] for listener in listeners]


def versions() -> Json:
    def first_line(*command: str) -> str:
        return subprocess.run(
            command, capture_output=True, text=True, check=False
        ).stdout.splitlines()[0]

    return {
        "mosquitto": first_line("mosquitto", "-h"),
        "nats": first_line("nats-server", "-v"),
    }

"""Brings compose.yaml up, puts it through faults from outside, and takes it down. See `run`."""

import base64
import json
import os
import re
import subprocess
import sys
import tempfile
import time
import traceback
import urllib.request
from functools import cache
from pathlib import Path
from typing import Any

import grpc
from ledger import NODES, call_admin, exactly_once, wait_until

PROJECT = os.environ["COMPOSE_PROJECT_NAME"]
IMAGE = os.environ["NODE_IMAGE"]
OURS = f"label=com.docker.compose.project={PROJECT}"
ALL = list(NODES)
LINKS = {frozenset({f"n{(child - 1) // 2}", f"n{child}"}) for child in range(1, 7)}
SQUATTER = f"{PROJECT}-squatter"


def run(*command: str) -> str:
    done = subprocess.run(
        command,
        check=False,
        stdin=subprocess.DEVNULL,
        capture_output=True,
        text=True,
        timeout=1800,
    )
    assert done.returncode == 0, f"{command}\n{done.stdout}{done.stderr}"
    return done.stdout.strip()


def compose(*arguments: str) -> str:
    return run("docker", "compose", *arguments)


def inside(node: str, *command: str) -> str:
    return run("docker", "exec", f"snaptree-{node}", *command)


def inspect(node: str) -> Any:
    return json.loads(run("docker", "inspect", f"snaptree-{node}"))[0]


def fetch(url: str) -> str:
    direct = urllib.request.build_opener(urllib.request.ProxyHandler({}))
    with direct.open(url, timeout=30) as response:
        return str(response.read().decode())


@cache
def token() -> str:
    return compose("exec", "-T", "dashboard", "cat", "admin.token")


def is_up(node: str, neighbour: str) -> bool:
    links = call_admin(node, "GetStatus", token()).links
    return any(link.up for link in links if link.neighbour == neighbour)


def wait_until_healthy() -> None:
    def is_healthy(node: str) -> bool:
        return bool(inspect(node)["State"]["Health"]["Status"] == "healthy")

    wait_until("every node is healthy", lambda: all(map(is_healthy, ALL)))
    wait_until("every link is up", lambda: all(is_up(*link) for link in LINKS))


def up_builds_and_starts_the_tree() -> None:
    compose("up", "-d")
    wait_until_healthy()
    size = int(run("docker", "image", "inspect", "--format={{.Size}}", IMAGE))
    print(f"  the image takes {size / 1e6:.0f} MB")
    for node in ALL:
        assert call_admin(node, "GetStatus", token()).storage.mode == "sync"

    def on_the_dashboard() -> list[str]:
        nodes = json.loads(fetch("http://127.0.0.1:7300/api/state"))["nodes"]
        return sorted(node["name"] for node in nodes if not node.get("error"))

    wait_until("the dashboard sees every node", lambda: on_the_dashboard() == ALL)
    assert 'snaptree_link_up{node="n3",neighbour="n1"} 1' in fetch(
        "http://127.0.0.1:7433/metrics"
    )


def nodes_are_confined() -> None:
    containers = {node: inspect(node) for node in ALL}
    networks = {
        node: set(c["NetworkSettings"]["Networks"]) for node, c in containers.items()
    }
    sharing = {
        frozenset({a, b})
        for a in ALL
        for b in ALL
        if a < b and networks[a] & networks[b]
    }
    assert sharing == LINKS, sharing
    keys = set()
    for node, container in containers.items():
        assert inside(node, "id", "-u") == "10001"
        assert container["HostConfig"]["RestartPolicy"]["Name"] == "unless-stopped"
        assert [mount["Name"] for mount in container["Mounts"]] == [f"{PROJECT}_{node}"]
        bindings = container["HostConfig"]["PortBindings"].values()
        assert {bound["HostIp"] for port in bindings for bound in port} == {"127.0.0.1"}
        assert inside(node, "find", ".", "-name", "*.key") == "./secrets/node.key"
        keys.add(inside(node, "cat", "secrets/node.key"))
    assert len(keys) == len(ALL)
    search = ["/var/lib/snaptree", "/usr/local/bin", "-type", "f"]
    baked = run(
        "docker", "run", "--rm", "--network=none", "--entrypoint=find", IMAGE, *search
    )
    assert baked == "/usr/local/bin/snaptree", baked


def admin_needs_its_token() -> None:
    for offered in [None, "not-the-token-of-this-cluster"]:
        try:
            call_admin("n0", "Corrupt", offered)
        except grpc.RpcError as error:
            assert error.code() == grpc.StatusCode.UNAUTHENTICATED, error
        else:
            raise AssertionError(f"Admin accepted {offered}")
    log = compose("logs")
    assert "no token" in log and "wrong token" in log and token() not in log


def only_the_host_and_the_clusters_own_networks_get_in() -> None:
    """A container on a foreign network stands for a machine that reaches a published port."""
    network = f"{PROJECT}-foreign"
    run("docker", "network", "create", "--internal", "--subnet=10.219.0.0/28", network)
    try:
        run("docker", "network", "connect", network, "snaptree-n6")
        probe = ["status", "--ready", "--address=snaptree-n6:7400"]
        for place, code in [(f"{PROJECT}_edge-n6", 0), (network, 1)]:
            command = ["docker", "run", "--rm", f"--network={place}", IMAGE, *probe]
            done = subprocess.run(command, check=False, capture_output=True, timeout=60)
            assert done.returncode == code, done
        assert "messaging.allow_from" in compose("logs", "n6")
    finally:
        for step in [["disconnect", network, "snaptree-n6"], ["rm", network]]:
            subprocess.run(
                ["docker", "network", *step], check=False, capture_output=True
            )


def the_manual_works_as_typed() -> None:
    pages = [page.read_text() for d in ["docs", "."] for page in Path(d).glob("*.md")]
    marked = r"<!-- tests/compose/run -->\n```sh\n(.*?)```"
    blocks = dict.fromkeys(
        block for page in pages for block in re.findall(marked, page, re.DOTALL)
    )
    assert len(blocks) >= 3, "the manual has lost its examples"
    for block in blocks:
        printed = run("timeout", "120", "bash", "-euo", "pipefail", "-c", block)
        payloads = re.findall(r'"payload": "(.*)"', printed)
        received = printed.splitlines() + [
            base64.b64decode(p).decode() for p in payloads
        ]
        assert received.count("hello") == received.count("again") == 1, (
            f"{block}\n{printed}"
        )


def all_pairs_deliver() -> None:
    with exactly_once(ALL) as ledger:
        ledger.send_all_pairs(rounds=3)


def new_messages_arrive_once_after_every_node_is_corrupted() -> None:
    for seed in range(3):
        with exactly_once(ALL) as ledger:
            replies = [
                call_admin(
                    n, "Corrupt", token(), seed=7 * seed + i, hold_routes_ms=1000
                )
                for i, n in enumerate(ALL)
            ]
            assert sum(r.frames for r in replies) and sum(
                r.wrong_routes for r in replies
            )
            ledger.send_all_pairs(rounds=5)


def a_link_is_disconnected_under_load() -> None:
    link = [f"{PROJECT}_link-n1", "snaptree-n1"]
    with exactly_once(ALL) as ledger, ledger.load():
        ledger.wait_for_sends(300)
        run("docker", "network", "disconnect", *link)
        wait_until(
            "both ends notice", lambda: not is_up("n0", "n1") and not is_up("n1", "n0")
        )
        ledger.wait_for_sends(300)
        arrived = len(ledger.received)
        ledger.wait_for_sends(300)
        crossed = {(source, at) for source, at, _ in ledger.received[arrived:]}
        assert ("n3", "n4") in crossed and ("n3", "n6") not in crossed, crossed
        run("docker", "network", "connect", *link)
        wait_until("the link is back", lambda: is_up("n0", "n1"))
        ledger.wait_for_sends(300)


def a_container_comes_back_at_a_new_address() -> None:
    network = f"{PROJECT}_link-n3"

    def address() -> str:
        return str(inspect("n1")["NetworkSettings"]["Networks"][network]["IPAddress"])

    old_address, old_key = address(), inside("n1", "cat", "secrets/node.key")
    with exactly_once([node for node in ALL if node != "n1"]) as ledger, ledger.load():
        ledger.wait_for_sends(300)
        run("docker", "rm", "--force", "snaptree-n1")
        place = [f"--name={SQUATTER}", f"--network={network}", f"--ip={old_address}"]
        run("docker", "run", "--detach", *place, "--entrypoint=sleep", IMAGE, "600")
        compose("up", "-d", "n1")
        assert address() != old_address
        wait_until("its child has found it", lambda: is_up("n3", "n1"))
        ledger.wait_for_sends(300)
    run("docker", "rm", "--force", SQUATTER)
    assert inside("n1", "cat", "secrets/node.key") == old_key
    assert compose("exec", "-T", "dashboard", "cat", "admin.token") == token()


def a_site_joins_moves_and_leaves_as_the_manual_says() -> None:
    marked = r"<!-- tests/compose/run: depot -->\n```sh\n(.*?)```"
    blocks = re.findall(marked, Path("docs/changes.md").read_text(), re.DOTALL)
    started = [inspect(node)["State"]["StartedAt"] for node in ALL]
    try:
        with exactly_once(ALL) as ledger, ledger.load():
            printed = run(
                "timeout", "180", "bash", "-euo", "pipefail", "-c", "".join(blocks)
            )
    finally:
        for kind in ["container", "volume"]:
            subprocess.run(
                ["docker", kind, "rm", "--force", f"{PROJECT}-depot"],
                check=False,
                capture_output=True,
            )
    lines = printed.splitlines()
    assert lines.count("hello") == lines.count("again") == 1, printed
    assert "depot has left" in printed, printed
    assert started == [inspect(node)["State"]["StartedAt"] for node in ALL]


def a_ring_grows_by_a_site_and_loses_a_network_for_good() -> None:
    with tempfile.TemporaryDirectory() as out:
        tree, file = Path(out, "sites.txt"), ["-f", f"{out}/compose.yaml"]

        def deploy(edges: str) -> list[str]:
            tree.write_text(edges)
            run(
                "snaptree",
                "deploy",
                "compose",
                f"--tree={tree}",
                "--mesh",
                f"--out={out}",
                f"--image={IMAGE}",
            )
            compose(*file, "up", "-d")
            return [inspect(node)["Id"] for node in ALL[:6]]

        try:
            ring = "".join(f"n{node} n{(node + 1) % 6}\n" for node in range(6))
            assert deploy(ring) == deploy(ring + "n2 n6\n"), "a node was replaced"
            admin = compose(*file, "exec", "-T", "dashboard", "cat", "admin.token")

            def reaches_all(node: str, through: str) -> bool:
                try:
                    status = call_admin(node, "GetStatus", admin)
                except grpc.RpcError:
                    return False
                return (
                    len(status.members) == 7
                    and not status.unreachable
                    and through in ("", status.tree_parent)
                )

            wait_until("all are linked", lambda: all(reaches_all(it, "") for it in ALL))
            with exactly_once(ALL) as ledger, ledger.load():
                ledger.wait_for_sends(300)
                run(
                    "docker",
                    "network",
                    "disconnect",
                    f"{PROJECT}_link-n1",
                    "snaptree-n1",
                )
                wait_until("the tree has re-formed", lambda: reaches_all("n1", "n2"))
                ledger.wait_for_sends(600)
        finally:
            compose(*file, "down", "--volumes")


def a_file_for_awkward_names_is_valid() -> None:
    names = ["dashboard", "secrets", "no", "null", "007", "Zürich"]
    with tempfile.TemporaryDirectory() as out:
        Path(out, "tree.txt").write_text("".join(f"hub {name}\n" for name in names))
        run("snaptree", "deploy", "compose", "--tree", f"{out}/tree.txt", "--out", out)
        services = compose("-f", f"{out}/compose.yaml", "config", "--services").split()
    assert len(services) == len(names) + 3 and {"no", "null"} < set(services), services


def down_leaves_nothing_behind() -> None:
    compose("stop")
    assert [inspect(node)["State"]["ExitCode"] for node in ALL] == [0] * len(ALL)
    compose("down", "--volumes")
    for listing in [["container", "ls", "--all"], ["network", "ls"], ["volume", "ls"]]:
        assert not run("docker", *listing, "--quiet", "--filter", OURS), listing


def clear_away() -> None:
    for command in [
        ["rm", "--force", SQUATTER],
        ["compose", "down", "--volumes"],
        ["rmi", IMAGE],
    ]:
        subprocess.run(["docker", *command], check=False, capture_output=True)


def main() -> int:
    scenarios = [
        up_builds_and_starts_the_tree,
        nodes_are_confined,
        admin_needs_its_token,
        the_manual_works_as_typed,
        all_pairs_deliver,
        new_messages_arrive_once_after_every_node_is_corrupted,
        a_link_is_disconnected_under_load,
        a_container_comes_back_at_a_new_address,
        a_site_joins_moves_and_leaves_as_the_manual_says,
        only_the_host_and_the_clusters_own_networks_get_in,
        a_file_for_awkward_names_is_valid,
        down_leaves_nothing_behind,
        a_ring_grows_by_a_site_and_loses_a_network_for_good,
    ]
    passed = 0
    clear_away()
    try:
        for scenario in scenarios:
            started = time.monotonic()
            scenario()
            passed += 1
            print(
                f"ok {scenario.__name__} ({time.monotonic() - started:.0f} s)",
                flush=True,
            )
    except (AssertionError, grpc.RpcError, OSError):
        print(compose("logs", "--no-color", "--tail=20"), flush=True)
        traceback.print_exc()
    finally:
        clear_away()
    failed = int(passed < len(scenarios))
    print(
        f"compose: {passed} passed, {failed} failed, {len(scenarios) - passed - failed} skipped"
    )
    return failed


if __name__ == "__main__":
    sys.exit(main())

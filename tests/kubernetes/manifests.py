"""Checks the manifests for a tree with awkward names. See `run`."""

import copy
import json
import re
import socket
import subprocess
import sys
import tempfile
import time
from contextlib import ExitStack, closing
from http.client import HTTPConnection
from importlib import import_module
from pathlib import Path
from typing import Any

import yaml

schemas = import_module("kubernetes_validate")

BINARY = sys.argv[1]
VERSIONS = ["1.30", "1.37"]
# Each of these is something else to YAML, or no name to Kubernetes, or as long as can be.
LINKS = [("hub", "no"), ("hub", "007"), ("no", "Zürich"), ("no", "l" * 32)]
SPARE = ("007", "Zürich")
NAME = "c" * 19
FLAGS = ["--image=example.org/snaptree:1", f"--name={NAME}", "--namespace=123"]


def snaptree(*arguments: str, env: dict[str, str] | None = None) -> str:
    return subprocess.check_output([BINARY, *arguments], env=env, text=True, timeout=60)


class Cluster:
    def __init__(self, home: Path) -> None:
        tree = home / "tree.txt"
        tree.write_text("".join(f"{a} {b}\n" for a, b in [*LINKS, SPARE]))
        text = snaptree(
            "deploy",
            "kubernetes",
            f"--tree={tree}",
            "--mesh",
            "--storage-class=ssd",
            *FLAGS,
        )
        self.home = home
        self.objects: list[Any] = list(yaml.safe_load_all(text))
        self.sets = {
            environment(s)["SNAPTREE_NAME"]: s for s in self.of_kind("StatefulSet")
        }
        self.certs = json.loads(
            snaptree("certs", f"--tree={tree}", "--mesh", f"--out={home}", "--json")
        )

    def of_kind(self, kind: str) -> list[Any]:
        return [item for item in self.objects if item["kind"] == kind]

    def selected(self, labels: dict[str, str]) -> list[str]:
        pods = {
            name: s["spec"]["template"]["metadata"] for name, s in self.sets.items()
        }
        return [
            name
            for name, pod in pods.items()
            if labels.items() <= pod["labels"].items()
        ]


def container(stateful_set: Any) -> Any:
    return stateful_set["spec"]["template"]["spec"]["containers"][0]


def environment(stateful_set: Any) -> dict[str, str]:
    return {entry["name"]: entry["value"] for entry in container(stateful_set)["env"]}


def objects_fit_the_schemas(cluster: Cluster) -> None:
    assert len(cluster.objects) == 3 * (len(LINKS) + 1) + 1
    for item in cluster.objects:
        for version in VERSIONS:
            schemas.validate(item, version, strict=True)
        # The schemas leave names to the server.
        assert re.fullmatch(r"[a-z][-a-z0-9]{0,50}[a-z0-9]", item["metadata"]["name"])


def a_misspelt_field_would_not(cluster: Cluster) -> None:
    broken = copy.deepcopy(cluster.sets["hub"])
    container(broken)["readynessProbe"] = container(broken).pop("readinessProbe")
    try:
        schemas.validate(broken, VERSIONS[-1], strict=True)
    except schemas.ValidationError:
        return
    raise AssertionError("the schemas accept anything")


def policies_open_the_links_and_nothing_else_between_nodes(cluster: Cluster) -> None:
    allowed: dict[str, set[tuple[str, str, int]]] = {"from": set(), "to": set()}
    for policy in cluster.of_kind("NetworkPolicy"):
        [node] = cluster.selected(policy["spec"]["podSelector"]["matchLabels"])
        for direction, rules in [("from", "ingress"), ("to", "egress")]:
            for rule in policy["spec"][rules]:
                ports = {port["port"] for port in rule["ports"]}
                assert direction in rule or (rules, ports) == ("egress", {53, 5353})
                for peer in rule.get(direction, []):
                    others = cluster.selected(peer["podSelector"]["matchLabels"])
                    allowed[direction] |= {
                        (node, o, port) for o in others for port in ports
                    }
    assert allowed["from"] == {
        (parent, child, 7402) for parent, child in [*LINKS, SPARE]
    }
    assert allowed["to"] == {(child, parent, 7402) for parent, child in [*LINKS, SPARE]}


def on_loopback(cluster: Cluster) -> dict[str, dict[str, str]]:
    """Each pod's environment, with its mounts, ports and its parent's Service made local."""
    with ExitStack() as held:
        sockets = {
            (node, str(port["containerPort"])): socket.create_server(("127.0.0.1", 0))
            for node, stateful_set in cluster.sets.items()
            for port in container(stateful_set)["ports"]
        }
        ports = {
            key: held.enter_context(s).getsockname()[1] for key, s in sockets.items()
        }
    services = {
        s["metadata"]["name"]: s["spec"]["selector"] for s in cluster.of_kind("Service")
    }

    def localise(node: str, value: str) -> str:
        if value.startswith("[{"):
            return re.sub(r'[^"]+:7402', lambda it: localise(node, it[0]), value)
        if address := re.fullmatch(r"(.+):(\d+)", value):
            host, port = address.groups()
            [owner] = cluster.selected(services[host]) if host[0].isalpha() else [node]
            return f"127.0.0.1:{ports[owner, port]}"
        secrets = cluster.certs["nodes"][node]["dir"]
        [_, volume] = cluster.sets[node]["spec"]["template"]["spec"]["volumes"]
        assert volume["secret"]["secretName"] == f"{NAME}-{Path(secrets).name}"
        places = {"secrets": secrets, "data": f"{cluster.home}/{node}", "members": ""}
        for mount in container(cluster.sets[node])["volumeMounts"]:
            value = value.replace(mount["mountPath"], places[mount["name"]])
        return value

    return {
        node: {
            name: localise(node, value)
            for name, value in environment(stateful_set).items()
        }
        for node, stateful_set in cluster.sets.items()
    }


def is_ready(address: str, path: str) -> bool:
    with closing(HTTPConnection(address, timeout=10)) as connection:
        try:
            connection.request("GET", path)
            return connection.getresponse().status == 200
        except ConnectionRefusedError:
            return False


def pods_can_be_updated_and_reached_in_any_cluster(cluster: Cluster) -> None:
    for stateful_set in cluster.sets.values():
        assert stateful_set["spec"]["podManagementPolicy"] == "Parallel"
        settings = environment(stateful_set).items()
        hosts = [it.rsplit(":", 1)[0] for key, it in settings if key.endswith("LISTEN")]
        assert hosts == ["[::]"] * 4, hosts


def the_pods_commands_make_a_working_tree(cluster: Cluster) -> None:
    environments = on_loopback(cluster)
    [members] = cluster.of_kind("ConfigMap")
    for file, text in members["data"].items():
        (cluster.home / file).write_text(text)
    with ExitStack() as running:
        for node, env in environments.items():
            pod = cluster.sets[node]["spec"]["template"]["spec"]
            assert pod["volumes"][0]["configMap"]["name"] == members["metadata"]["name"]
            mount = container(cluster.sets[node])["volumeMounts"][-1]["mountPath"]
            arguments = container(cluster.sets[node])["args"]
            command = [
                BINARY,
                *(it.replace(mount, str(cluster.home)) for it in arguments),
            ]
            quiet = env | {"SNAPTREE_LOG__LEVEL": "error"}
            running.callback(
                running.enter_context(subprocess.Popen(command, env=quiet)).terminate
            )
        deadline = time.monotonic() + 60
        for node, env in environments.items():
            probe = container(cluster.sets[node])["readinessProbe"]["httpGet"]
            address = env[f"SNAPTREE_{probe['port'].upper()}__LISTEN"]
            while not is_ready(address, probe["path"]):
                assert time.monotonic() < deadline, f"{node} never became ready"
                time.sleep(0.1)
        snaptree("send", "--to=Zürich", "hello", env=environments["007"])
        assert snaptree("recv", "--count=1", env=environments["Zürich"]) == "hello\n"
        while "stands by" not in snaptree("status", env=environments["Zürich"]):
            assert time.monotonic() < deadline, "the spare link never came up"
            time.sleep(0.1)


def main() -> None:
    checks = [
        objects_fit_the_schemas,
        a_misspelt_field_would_not,
        policies_open_the_links_and_nothing_else_between_nodes,
        pods_can_be_updated_and_reached_in_any_cluster,
        the_pods_commands_make_a_working_tree,
    ]
    with tempfile.TemporaryDirectory() as home:
        cluster = Cluster(Path(home))
        for check in checks:
            check(cluster)
            print(f"ok {check.__name__}")
    print(f"kubernetes: {len(checks)} passed, 0 failed")


if __name__ == "__main__":
    main()

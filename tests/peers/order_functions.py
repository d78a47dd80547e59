"""Writes launcher/node-first.ld: the functions that an idle node has run, as callgrind sees them.

The kernel maps a program in large runs around each page that is touched, so a node's resident size
depends on how scattered its code is. A stale list costs only memory. Needs valgrind.
"""

import json
import re
import subprocess
import tempfile
import time
from pathlib import Path

from local_cluster import ROOT, choose_binary

HEADER = """\
/* Keeps the code of an idle node together. Written by tests/peers/order_functions.py. */
SECTIONS {
  .text.node : {
    *(.text .text.main .text.startup*)
    /* Which of these run depends on timing. */
    *(.text.*_ZN2h25proto* .text.*_ZN5tokio4sync* .text.*_ZN5tokio7runtime4time*)
"""
FOOTER = """\
  }
} INSERT AFTER .text;
"""


def profile_a_relay(binary: str, home: Path) -> str:
    def snaptree(*arguments: str) -> None:
        subprocess.run([binary, *arguments, f"--dir={home}"], check=True)

    snaptree("up", "--tree=chain:3", "--detach")
    try:
        snaptree("fault", "kill", "n0", "n1")
        nodes = json.loads((home / "cluster.json").read_text())["nodes"]
        tool = [
            "valgrind",
            "-q",
            "--tool=callgrind",
            f"--callgrind-out-file={home}/out",
        ]
        plain = ["--demangle=no", "--compress-strings=no"]
        node = [binary, "node", "--config", nodes["n1"]["config"]]
        with subprocess.Popen([*tool, *plain, *node]) as relay:
            try:
                # Long enough to find the parent absent.
                time.sleep(5)
                snaptree("fault", "restart", "n0")
                snaptree("send", "--from=n0", "--to=n2", "hello")
                snaptree("recv", "--at=n2", "--count=1", "--timeout=60s")
                snaptree("status", "--ready")
                snaptree("status")
                # A few heartbeats.
                time.sleep(3)
            finally:
                relay.terminate()
    finally:
        snaptree("down")
    return (home / "out").read_text()


def main() -> None:
    binary = str(choose_binary(None).binary)
    with tempfile.TemporaryDirectory() as home:
        profile = profile_a_relay(binary, Path(home))
    # A symbol ends in a hash that differs from build to build.
    symbols = re.findall(r"^fn=(_ZN.*?17h)[0-9a-f]{16}E", profile, re.MULTILINE)
    symbols += re.findall(r"^fn=(ring_core\w+)", profile, re.MULTILINE)
    # The standard library comes compiled, under another scheme, with a hash for each crate.
    compiled = re.findall(r"^fn=(_R\w+)", profile, re.MULTILINE)
    symbols += [re.sub(r"Cs\w+?_(?=\d)", "Cs*_", symbol) for symbol in compiled]
    patterns = sorted(set(symbols))
    lines = [f"    *(.text.*{name}*)\n" for name in patterns]
    (ROOT / "launcher/node-first.ld").write_text(HEADER + "".join(lines) + FOOTER)


if __name__ == "__main__":
    main()

"""Makes a base image for deploy/Dockerfile from this machine's own files, and prints its name.

The builder holds the Rust toolchain, the C compiler, the downloaded crates and their dev builds,
so that the Dockerfile needs no network and compiles only the workspace. Each image is named after
what went into it, and is made again only when that changes.
"""

import hashlib
import json
import os
import re
import shutil
import subprocess
import sys
import tarfile
from collections.abc import Iterable, Iterator
from pathlib import Path

SHELL_TOOLS = ["sh", "cat", "find", "id", "install", "sed", "sleep"]
COMPILER_PACKAGES = ["gcc", "gcc-[0-9]*", "cpp-[0-9]*", "libgcc-*-dev", "binutils*"]
C_LIBRARY_PACKAGES = ["libc6", "libc6-dev", "linux-libc-dev"]
CARGO_HOME = Path(os.environ.get("CARGO_HOME", Path.home() / ".cargo"))

# Where a file is here, and where it goes in the image.
Files = dict[Path, Path]


def output(*command: str, check: bool = True) -> str:
    errors = None if check else subprocess.DEVNULL
    done = subprocess.run(
        command, check=check, stdout=subprocess.PIPE, stderr=errors, text=True
    )
    return done.stdout.strip()


def with_links(path: Path) -> Iterator[Path]:
    """The file, and every symbolic link on the way to it."""
    for step in [*reversed(path.parents), path]:
        if step.is_symlink():
            link = step.parent.resolve() / step.name
            yield link
            yield from with_links(Path(os.path.normpath(link.parent / link.readlink())))
    if path.is_file():
        yield path.resolve()


def with_libraries(paths: Iterable[Path]) -> Files:
    files = {file for path in paths for file in with_links(path)}
    programs = [str(f) for f in files if f.is_file() and os.access(f, os.X_OK)]
    libraries = re.findall(r"(/\S+) \(0x", output("ldd", *programs, check=False))
    files.update(
        file for library in set(libraries) for file in with_links(Path(library))
    )
    return {file: file for file in files}


def programs(*names: str) -> list[Path]:
    found = [shutil.which(name, path="/bin:/usr/bin") for name in names]
    if None in found:
        sys.exit(f"a stand-in image needs all of {names}")
    return [Path(path) for path in found if path]


def runtime() -> tuple[Files, list[str]]:
    unwinder = Path(os.path.normpath(output("cc", "-print-file-name=libgcc_s.so.1")))
    return with_libraries([*programs(*SHELL_TOOLS), unwinder]), []


def c_compiler() -> list[Path]:
    patterns = COMPILER_PACKAGES + C_LIBRARY_PACKAGES
    packages = output(
        "dpkg-query", "-Wf", "${binary:Package}\n", *patterns, check=False
    ).split()
    listed = output("dpkg-query", "-L", *packages, check=False).splitlines()
    unused = re.compile(
        r"^/usr/share/|/gconv/|san\.|lto1|lto-dump|gprofng|gold|dwp|^[^/]"
    )
    return [
        Path(line)
        for line in listed
        if not unused.search(line) and Path(line).is_file()
    ]


def built_dependencies() -> Files:
    """What a dev build of the workspace uses from target/, less the workspace's own crates."""
    report = output(
        "cargo", "build", "--locked", "--workspace", "--quiet", "--message-format=json"
    )
    hashes: set[str] = set()
    for line in report.splitlines():
        unit = json.loads(line)
        if unit.get("package_id", "").startswith("registry+"):
            paths = " ".join([*unit.get("filenames", []), unit.get("out_dir", "")])
            hashes.update(re.findall(r"-([0-9a-f]{16})\b", paths))
    return {
        path.absolute(): "/src" / path
        for folder in ["deps", "build", ".fingerprint"]
        for path in Path("target/debug", folder).iterdir()
        if hashes.intersection(re.findall(r"-([0-9a-f]{16})\b", path.name))
    }


def builder() -> tuple[Files, list[str]]:
    sysroot = Path(output("rustc", "--print", "sysroot"))
    rust = [sysroot / "bin/cargo", sysroot / "bin/rustc"]
    files = with_libraries(
        [*programs(*SHELL_TOOLS, "cc", "strip"), *c_compiler(), *rust]
    )
    files |= built_dependencies()
    folders = [
        Path(output("rustc", "--print", "target-libdir")).parent,
        CARGO_HOME / "registry/cache",
        CARGO_HOME / "registry/index",
        *CARGO_HOME.glob("config.toml"),
    ]
    files |= {folder: folder for folder in folders}
    return files, [
        f"ENV PATH={sysroot}/bin:/usr/bin:/bin",
        f"ENV CARGO_HOME={CARGO_HOME} CARGO_NET_OFFLINE=true CARGO_INCREMENTAL=0",
    ]


def import_image(name: str, files: Files, settings: list[str]) -> None:
    changes = [f"--change={setting}" for setting in settings]
    command = ["docker", "import", *changes, "-", name]
    with (
        subprocess.Popen(
            command, stdin=subprocess.PIPE, stdout=subprocess.DEVNULL
        ) as docker,
        tarfile.open(fileobj=docker.stdin, mode="w|", bufsize=1 << 16) as archive,
    ):
        for folder, mode in [("tmp", 0o1777), ("usr", 0o755), ("var/lib", 0o755)]:
            entry = tarfile.TarInfo(folder)
            entry.type, entry.mode = tarfile.DIRTYPE, mode
            archive.addfile(entry)
        for source, target in sorted(files.items()):
            archive.add(source, target)
    if docker.returncode:
        sys.exit(f"docker could not import {name}")


def main() -> None:
    kind = sys.argv[1]
    files, settings = {"builder": builder, "runtime": runtime}[kind]()
    # Cargo's file names carry a hash of the compiler, the crate's version and its features.
    contents = repr((sorted(files.values()), settings, Path(__file__).read_text()))
    repository = f"snaptree-stand-in-{kind}"
    name = f"{repository}:{hashlib.sha256(contents.encode()).hexdigest()[:12]}"
    existing = output(
        "docker", "images", "--format={{.Repository}}:{{.Tag}}", repository
    ).split()
    if name not in existing:
        for outdated in existing:
            output("docker", "rmi", outdated, check=False)
        import_image(name, files, settings)
    print(name)


if __name__ == "__main__":
    main()

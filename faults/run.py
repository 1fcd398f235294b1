#!/usr/bin/env python3
"""Puts each deliberate leak or fault of list.toml into a copy of the code, and shows a test failing on it.

All are built into the one copy, each behind a switch that AOT_FAULT turns on. So it takes a single build, and
the same test binary must pass with no fault and fail with this one. The checkout is not touched.
"""

import argparse
import json
import os
import subprocess
import sys
import tomllib
from dataclasses import dataclass
from pathlib import Path

ROOT = Path(__file__).resolve().parent.parent
PLACE = ROOT / os.environ.get("CARGO_TARGET_DIR", "target") / "faults"
PATIENCE_SECONDS = 1800


@dataclass
class Fault:
    name: str
    does: str
    # Each is a file in crates/, a text that is there once, and what replaces it; ON stands for the switch.
    edits: list[list[str]]
    # A test target, and the start of a test's name.
    test: list[str]
    histories: int = 12


def faulty_sources(faults: list[Fault]) -> dict[str, str]:
    sources: dict[str, str] = {}
    for fault in faults:
        switch = f'std::env::var_os("AOT_FAULT").is_some_and(|fault| fault == "{fault.name}")'
        for file, old, new in fault.edits:
            source = sources.get(file) or (ROOT / "crates" / file).read_text()
            if source.count(old) != 1:
                sys.exit(f"{fault.name} no longer fits {file}; bring faults/list.toml up to date")
            sources[file] = source.replace(old, new.replace("ON", switch))
    return sources


def build(faults: list[Fault], targets: set[str]) -> list[tuple[str, str]]:
    """Returns each test target's name and binary. Unchanged files keep their times, for a quick rebuild."""
    copy, sources = PLACE / "source", faulty_sources(faults)
    listed = subprocess.check_output(
        ["git", "ls-files", "-co", "--exclude-standard", "-z"], cwd=ROOT, text=True
    )
    for name in filter(lambda name: (ROOT / name).is_file(), listed.split("\0")):
        faulty = sources.get(name.removeprefix("crates/"))
        content = faulty.encode() if faulty else (ROOT / name).read_bytes()
        if not (copy / name).exists() or (copy / name).read_bytes() != content:
            (copy / name).parent.mkdir(parents=True, exist_ok=True)
            (copy / name).write_bytes(content)
    choice = [f"--test={target}" if not target.startswith("aot_") else "--lib" for target in targets]
    command = [
        "cargo",
        "test",
        "--workspace",
        "--locked",
        "--no-run",
        "--message-format=json-render-diagnostics",
    ]
    built = subprocess.check_output([*command, *set(choice), "--target-dir", PLACE / "build"], cwd=copy)
    artifacts = (json.loads(line) for line in built.splitlines())
    return [(made["target"]["name"], made["executable"]) for made in artifacts if made.get("executable")]


def binary_for(fault: Fault, binaries: list[tuple[str, str]]) -> str:
    """Several crates have test targets of one name."""
    target, test = fault.test
    for name, binary in binaries:
        if name == target and ": test" in subprocess.check_output([binary, "--list", test], text=True):
            return binary
    sys.exit(f"{fault.name} names the test {test}, which {target} does not have")


def run(binary: str, test: str, **variables: str) -> subprocess.CompletedProcess[str]:
    return subprocess.run(
        [binary, test],
        env={**os.environ, **variables},
        capture_output=True,
        text=True,
        timeout=PATIENCE_SECONDS,
    )


def is_caught(fault: Fault, binary: str, passing: set[str]) -> bool:
    test = fault.test[1]
    if test not in passing:
        clean = run(binary, test)
        if clean.returncode:
            print(f"BROKEN {fault.name}: {test} fails without the fault", flush=True)
            return False
        passing.add(test)
    faulty = run(binary, test, AOT_FAULT=fault.name, AOT_HISTORIES=str(fault.histories))
    lines = faulty.stdout.splitlines()
    failed = [line for line in lines if line.startswith("History ") or line.endswith("... FAILED")]
    print(
        f"{'caught' if failed else 'MISSED'} {fault.name}: {fault.does}", *failed, sep="\n       ", flush=True
    )
    return bool(failed)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", help="only these faults")
    parser.add_argument("--fit", action="store_true", help="only check that each still fits the code")
    arguments = parser.parse_args()
    faults = [Fault(**fields) for fields in tomllib.loads((ROOT / "faults/list.toml").read_text())["fault"]]
    if unknown := set(arguments.names) - {fault.name for fault in faults}:
        sys.exit(f"there is no fault named {', '.join(unknown)}")
    if arguments.fit:
        faulty_sources(faults)
        return
    chosen = [fault for fault in faults if fault.name in arguments.names or not arguments.names]
    binaries = build(faults, {fault.test[0] for fault in chosen})
    passing: set[str] = set()
    caught = sum(is_caught(fault, binary_for(fault, binaries), passing) for fault in chosen)
    print(f"{caught} of {len(chosen)} are caught")
    sys.exit(caught != len(chosen))


if __name__ == "__main__":
    main()

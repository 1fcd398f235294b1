"""Builds the last release from this repository's history."""

import os
import shutil
import subprocess
from pathlib import Path

LAST_RELEASE = "4159dd68f8f042a3cf8b6428a3baeae4fe748e98"
REPOSITORY = Path(__file__).resolve().parents[2]
TARGET = Path(os.environ.get("CARGO_TARGET_DIR", REPOSITORY / "target")).resolve()
CACHE = Path(os.environ.get("AOT_RELEASE_CACHE", TARGET / "last-release")).resolve()


def git(*arguments: str) -> bytes:
    done = subprocess.run(["git", "-C", REPOSITORY, *arguments], stdout=subprocess.PIPE, check=False)
    if done.returncode:
        raise SystemExit(f"git cannot read {LAST_RELEASE}; a shallow clone needs `git fetch --unshallow`")
    return done.stdout


def released_file(path: str) -> bytes:
    return git("show", f"{LAST_RELEASE}:{path}")


def released_binary() -> Path:
    if given := os.environ.get("AOT_OLD_BINARY"):
        return Path(given).resolve()
    binary = CACHE / LAST_RELEASE / "aot"
    if not binary.exists():
        build(binary)
    return binary


def build(binary: Path) -> None:
    print(f"Building {LAST_RELEASE} into {binary.parent}; later runs reuse it.", flush=True)
    source, output = binary.parent / "source", binary.parent / "build"
    # The build folder stays until the end, so that an interrupted build resumes.
    shutil.rmtree(source, ignore_errors=True)
    source.mkdir(parents=True)
    subprocess.run(["tar", "-x", "-C", source], input=git("archive", LAST_RELEASE), check=True)
    command = ["cargo", "build", "--release", "--locked", "--package", "aot", "--target-dir", str(output)]
    subprocess.run(command, cwd=source, stdin=subprocess.DEVNULL, check=True)
    (output / "release/aot").replace(binary)
    shutil.rmtree(output)
    shutil.rmtree(source)

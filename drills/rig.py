"""What the drills share: real aot processes in a temporary folder, all ended when a drill ends."""

from __future__ import annotations

import http.client
import json
import os
import shutil
import signal
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Self
from urllib.parse import urlencode

NODES = ["entry-1", "entry-2", "mix-1", "mix-2", *(f"board-{n}" for n in range(1, 6))]
RELEASE = Path(__file__).resolve().parent.parent / "target/release/aot"


@dataclass
class Usage:
    cpu_seconds: float
    memory_mb: float
    peak_mb: float
    handles: int


class Rig:
    def __init__(self) -> None:
        self.folder = Path(tempfile.mkdtemp(prefix="aot-drill-"))
        # A copy, so that a build in the meantime changes nothing.
        self.binary = shutil.copy(os.environ.get("AOT_BINARY", RELEASE), self.folder / "aot")
        self.running: dict[str, subprocess.Popen[bytes]] = {}
        self.failures = 0
        self.sent_at: dict[str, float] = {}
        signal.signal(signal.SIGTERM, lambda *_: sys.exit(1))

    def __enter__(self) -> Self:
        return self

    def __exit__(self, error: object, *_: object) -> None:
        for name in list(self.running):
            self.kill(name)
        shutil.rmtree(self.folder)
        if error is None and self.failures:
            sys.exit(1)

    def check(self, holds: bool, claim: str) -> None:
        print("ok    " if holds else "FAILED", claim, flush=True)
        self.failures += not holds

    def aot(self, line: str, prefix: Sequence[str] = ()) -> str:
        done = subprocess.run(
            [*prefix, self.binary, *line.split()],
            cwd=self.folder,
            capture_output=True,
            text=True,
            check=False,
        )
        if done.returncode:
            raise RuntimeError(f"aot {line[:80]}: {done.stderr}")
        return done.stdout.strip()

    def spawn(self, name: str, command: Sequence[str | Path]) -> None:
        with open(self.folder / f"{name}.log", "ab") as log:
            self.running[name] = subprocess.Popen(
                command, cwd=self.folder, stdin=subprocess.DEVNULL, stdout=log, stderr=log
            )

    def start(self, name: str, line: str, prefix: Sequence[str] = ()) -> None:
        self.spawn(name, [*prefix, self.binary, *line.split()])

    def kill(self, name: str) -> None:
        process = self.running.pop(name)
        process.kill()
        process.wait()

    def start_nodes(self) -> None:
        for node in NODES:
            self.start(node, f"node run net/{node}")

    def serve_metrics(self, node: str, port: int) -> None:
        config = self.folder / "net" / node / "node.toml"
        config.write_text(
            config.read_text().replace("# metrics = ", f'metrics = "127.0.0.1:{port}" # ')
        )

    def usage(self, name: str) -> Usage:
        proc = Path(f"/proc/{self.running[name].pid}")
        ticks = sum(map(int, (proc / "stat").read_text().rsplit(")", 1)[1].split()[11:13]))
        status = dict(line.split(":", 1) for line in (proc / "status").read_text().splitlines())
        memory, peak = (int(status[field].split()[0]) * 1024 / 1e6 for field in ("VmRSS", "VmHWM"))
        return Usage(ticks / os.sysconf("SC_CLK_TCK"), memory, peak, len(list((proc / "fd").iterdir())))

    def add_couples(self, count: int, options: str = "") -> list[str]:
        """Users who each know their partner as "peer", online."""
        users = [f"user-{n}" for n in range(2 * count)]
        for user in users:
            self.aot(f"--profile {user} init --network net/network.json --no-passphrase")
        for host, guest in zip(users[::2], users[1::2]):
            self.aot(f"--profile {guest} contact add peer {self.aot(f'--profile {host} invite peer')}")
        for user in users:
            self.start(user, f"--profile {user} run {options}")
        return users

    def api(self, user: str, path: str, body: object = None, **query: object) -> Any:
        control = json.loads((self.folder / user / "control.json").read_text())
        link = http.client.HTTPConnection(control["address"], timeout=60)
        method, payload = ("GET", None) if body is None else ("POST", json.dumps(body))
        link.request(
            method,
            f"/api/{path}?{urlencode(query)}",
            payload,
            {"Authorization": f"Bearer {control['token']}"},
        )
        with link.getresponse() as reply:
            if reply.status != 200:
                raise RuntimeError(reply.read().decode())
            return json.load(reply)

    def wait_until_paired(self, users: Sequence[str], seconds: float) -> None:
        paired = until(
            lambda: all(self.api(user, "contacts")[0]["state"] == "ready" for user in users), seconds
        )
        self.check(paired, f"{len(users)} clients have paired")

    def send(self, user: str, text: str) -> None:
        self.sent_at[text] = time.time()
        self.api(user, "messages", {"text": text}, contact="peer")

    def history(self, user: str, incoming: bool) -> list[dict[str, Any]]:
        messages = map(json.loads, self.aot(f"--profile {user} history --json").splitlines())
        return [message for message in messages if message["incoming"] == incoming]

    def check_delivery(self, users: Sequence[str], seconds: float) -> list[float]:
        """Waits for the queues to empty, compares both ends, and returns each message's delay."""
        until(lambda: all(self.api(user, "status")["cells_waiting"] == 0 for user in users), seconds)
        partners = [(user, users[index ^ 1]) for index, user in enumerate(users)]
        ends = [(self.history(sender, False), self.history(receiver, True)) for sender, receiver in partners]
        agree = all([m["text"] for m in sent] == [m["text"] for m in got] for sent, got in ends)
        delivered = all(m["state"] == "delivered" for sent, _ in ends for m in sent)
        self.check(
            agree and delivered,
            f"all {sum(len(sent) for sent, _ in ends)} messages were delivered, once and in order",
        )
        proven = [a for user in users for a in self.api(user, "status")["accusations"] if a["proven"]]
        self.check(not proven, "no node was proven guilty")
        return [self.delay(m) for _, got in ends for m in got]

    def delay(self, message: dict[str, Any]) -> float:
        """A message's own time is that of its sender's last round, which may be seconds before `send`."""
        sent_at = self.sent_at.get(message["text"], message["sent_at"] / 1000)
        return float(message["received_at"] / 1000 - sent_at)


def until(holds: Callable[[], bool], seconds: float) -> bool:
    deadline = time.monotonic() + seconds
    while time.monotonic() < deadline:
        try:
            if holds():
                return True
        except (OSError, RuntimeError, ValueError):
            pass  # What is asked may still be starting.
        time.sleep(0.5)
    return False

#!/usr/bin/env python3
"""trouble.py [PART...]: what takes root to stage: a slow line, wrong clocks, silent addresses, a full disk.

It runs in a network and a mount namespace of its own, and needs `ip` and Debian's `faketime`.
"""

import json
import os
import shutil
import socket
import statistics
import subprocess
import sys
import time
from contextlib import ExitStack, suppress
from pathlib import Path
from urllib.request import ProxyHandler, build_opener

from rig import NODES, Rig, until
from slow_line import SlowLine

INSIDE = "AOT_DRILL_IN_NAMESPACE"


def problem(rig: Rig, user: str) -> str:
    return str(rig.api(user, "status")["problem"] or "")


def slow_line(rig: Rig) -> None:
    rig.aot("net init net --preset standard --base-port 7700")
    rig.start_nodes()
    fast, slow = users = rig.add_couples(1)
    rig.kill(slow)
    started = time.monotonic()
    rig.start(slow, f"--profile {slow} run --proxy {SlowLine(1080, 64_000, 1.5).url}")
    rig.check(
        until(lambda: "still to be sent" in problem(rig, slow), 90), "the status says that a key is going up"
    )
    is_ready = until(lambda: rig.api(slow, "status")["can_receive"], 1500)
    rig.check(is_ready, f"at 64 kbit/s and 1.5 s it can receive after {time.monotonic() - started:.0f} s")
    rig.wait_until_paired(users, 600)
    for number in range(20):
        rig.send(users[number % 2], f"message {number}")
        time.sleep(6.3)
    delays = rig.check_delivery(users, 300)
    status = rig.api(slow, "status")
    rig.check(
        not status["missing_links"], f"it makes its rounds, and {status['probes_passed']} probes passed"
    )
    to_it, from_it = statistics.median(delays[:10]), statistics.median(delays[10:])
    print(f"       median delay to it {to_it:.1f} s, and to {fast} {from_it:.1f} s")


def with_clock(offset: str) -> list[str]:
    library = next(Path("/usr/lib").glob("*/faketime/libfaketime.so.1"))
    return ["env", f"LD_PRELOAD={library}", f"FAKETIME={offset}", "FAKETIME_DONT_FAKE_MONOTONIC=1"]


def complains(rig: Rig, node: str) -> bool:
    try:
        return not rig.aot(f"node health net/{node}")
    except RuntimeError as error:
        return "this machine's clock" in str(error)


def wrong_clocks(rig: Rig) -> None:
    rig.aot("net init net --preset demo --base-port 7720 --set epoch_s=3600")
    rig.serve_metrics("mix-1", 7739)
    rig.start_nodes()
    users = rig.add_couples(1)
    rig.wait_until_paired(users, 60)
    kept = [rig.folder / "net/mix-1/data/mix-keys", *(rig.folder / "net/board-1/data").glob("*.records")]
    newest_key = kept[0].read_bytes()[-40:]
    for nodes, offset in [(["mix-1", "mix-2"], "-20m"), (["mix-1", "board-1"], "+3d")]:
        for node in nodes:
            rig.kill(node)
            rig.start(node, f"node run net/{node}", with_clock(offset))
        rig.check(
            until(lambda: [node for node in NODES if complains(rig, node)] == nodes, 60),  # noqa: B023
            f"at {offset}, {' and '.join(nodes)} and no others say that their clocks are wrong",
        )
        rig.check(
            until(lambda: all(node in problem(rig, users[0]) for node in nodes), 120),  # noqa: B023
            f"the client says: {problem(rig, users[0])}",
        )
        page = build_opener(ProxyHandler({})).open("http://127.0.0.1:7739/metrics").read().decode()
        rig.check(
            "aot_clock_error_seconds 0" not in page
            and "aot_proofs_total{" in page
            and "clock" in (rig.folder / "mix-1.log").read_text(),
            "the log and the metrics say so too, and the count of proofs is there at zero",
        )
        for node in nodes:
            rig.kill(node)
            rig.start(node, f"node run net/{node}")
    rig.check(
        newest_key in kept[0].read_bytes() and all(path.exists() for path in kept), "nothing was erased"
    )
    rig.send(users[0], "afterwards")
    rig.check_delivery(users, 120)


def overlay(rig: Rig, path: str, text: str) -> None:
    (copy := rig.folder / Path(path).name).write_text(text)
    subprocess.run(["mount", "--bind", copy, path], check=True)


def odd_addresses(rig: Rig) -> None:
    overlay(
        rig, "/etc/hosts", "127.0.0.1 localhost\n::1 both.test\n127.0.0.2 both.test\n127.0.0.3 both.test\n"
    )
    overlay(rig, "/etc/resolv.conf", "nameserver 127.0.0.1\n")
    with ExitStack() as held:
        resolver = held.enter_context(socket.socket(type=socket.SOCK_DGRAM))
        resolver.bind(("127.0.0.1", 53))
        resolver.setblocking(False)
        addresses = {node: f"both.test:{7740 + index}" for index, node in enumerate(NODES)}
        addresses |= {"board-4": "hidden.onion:1", "board-5": "unknown.test:1"}
        for index, (node, address) in enumerate(addresses.items()):
            listen = f"--listen 127.0.0.4:{7740 + index} --listen 127.0.0.3:{7740 + index}"
            rig.aot(f"node init net/{node} --role {node[:-2]} --name {node} --address {address} {listen}")
            # A listener whose backlog is full drops new connections without a word.
            for family, host in [(socket.AF_INET6, "::1"), (socket.AF_INET, "127.0.0.2")]:
                held.enter_context(socket.create_server((host, 7740 + index), family=family, backlog=0))
                held.enter_context(socket.create_connection((host, 7740 + index)))
        descriptors = " ".join(f"net/{node}/descriptor.json" for node in NODES)
        authority = rig.aot("net authority key")
        rig.aot(f"net draft net/network.json --preset demo --authority {authority} --add {descriptors}")
        rig.aot("net sign net/network.json --key key")
        for node in NODES[:-2]:
            shutil.copy(rig.folder / "net/network.json", rig.folder / "net" / node)
            rig.start(node, f"node run net/{node}")
        users = rig.add_couples(1)
        rig.wait_until_paired(users, 180)
        rig.send(users[0], "past two silent addresses")
        rig.check_delivery(users, 120)
        queries = b""
        with suppress(BlockingIOError):
            while True:
                queries += resolver.recv(512)
        rig.check(
            b"unknown" in queries and b"onion" not in queries,
            "DNS is asked for a plain name, and for no onion",
        )


def full_disk(rig: Rig) -> None:
    rig.aot("net init net --preset demo")
    (disk := rig.folder / "disk").mkdir()
    subprocess.run(["mount", "-t", "tmpfs", "-o", "size=48m", "tmpfs", disk], check=True)
    try:
        me = "--profile disk/me"
        rig.aot(f"{me} init --network net/network.json --no-passphrase")
        rig.aot(f"{me} invite Bob")
        rig.aot(f"{me} channel create news")
        for size in (600_000, 4 << 20, 4 << 20):
            (rig.folder / "file").write_bytes(os.urandom(size))
            rig.aot(f"{me} send Bob --file file")
        rig.aot(f"{me} send news --file file")
        for line in ["delete 1", "delete 2", "text", "delete 5", "contact remove Bob", "channel remove news"]:
            if line == "text":
                (disk / "filling").unlink()
                command = [rig.binary, *f"{me} send Bob -".split()]
                subprocess.run(
                    command, cwd=rig.folder, input=b"x" * (3 << 20), check=True, capture_output=True
                )
                continue
            with suppress(OSError), open(disk / "filling", "ab", buffering=0) as filling:
                while filling.write(bytes(4096)):
                    pass
            free = shutil.disk_usage(disk).free
            rig.aot(f"{me} {line}")
            rig.check(free == 0, f"with {free} bytes free, `{line}` works")
        rig.check(
            json.loads(rig.aot(f"{me} contact list --json")) == [] and not rig.aot(f"{me} history"),
            "nothing is left",
        )
    finally:
        subprocess.run(["umount", disk], check=True)


PARTS = {part.__name__: part for part in (full_disk, odd_addresses, wrong_clocks, slow_line)}


def main() -> None:
    if INSIDE not in os.environ:
        os.execvpe(
            "unshare", ["unshare", "--net", "--mount", sys.executable, *sys.argv], os.environ | {INSIDE: "1"}
        )
    subprocess.run(["ip", "link", "set", "lo", "up"], check=True)
    for name in sys.argv[1:] or PARTS:
        with Rig() as rig:
            PARTS[name](rig)


if __name__ == "__main__":
    main()

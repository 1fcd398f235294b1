#!/usr/bin/env python3
"""Every node in a network namespace of its own, on a private bridge with no way out; needs root and iproute2.

Under chat: kill -9 at each level, a partition that heals, key rotations, and a board that joins.
"""

import os
import shutil
import subprocess
import sys
import time

from rig import NODES, Rig, until

ALL = [*NODES, "board-6"]
INSIDE = "AOT_DRILL_INSIDE"


def ip(line: str) -> None:
    subprocess.run(["ip", *line.split()], check=True)


def space(node: str) -> str:
    return f"aot-{os.getpid()}-{node}"


def address(node: str) -> str:
    return f"10.77.0.{ALL.index(node) + 10}"


def wire_up() -> None:
    for line in (
        "link set lo up",
        "link add hub type bridge",
        "addr add 10.77.0.1/24 dev hub",
        "link set hub up",
    ):
        ip(line)
    for node in ALL:
        ip(f"netns add {space(node)}")
        ip(f"link add {node} type veth peer name eth0 netns {space(node)}")
        ip(f"link set {node} master hub up")
        for line in ("link set lo up", f"addr add {address(node)}/24 dev eth0", "link set eth0 up"):
            ip(f"-n {space(node)} {line}")


def drill(rig: Rig) -> None:
    def run(node: str, directory: str = "net/network.json") -> None:
        shutil.copy(rig.folder / directory, rig.folder / "net" / node / "network.json")
        rig.start(node, f"node run net/{node}", ["ip", "netns", "exec", space(node)])

    def chat(seconds: int, label: str) -> None:
        for second in range(seconds):
            for user in users:
                rig.send(user, f"{label} {second}")
            time.sleep(1)

    for node in ALL:
        rig.aot(
            f"node init net/{node} --role {node.split('-')[0]} --name {node} --address {address(node)}:7000"
        )
    descriptors = " ".join(f"net/{node}/descriptor.json" for node in NODES)
    short_epochs = "--preset demo --set epoch_s=30 --set period_s=5 --set retention_s=1800"
    rig.aot(
        f"net draft net/network.json --authority {rig.aot('net authority key')} {short_epochs} --add {descriptors}"
    )
    rig.aot("net sign net/network.json --key key")
    for node in NODES:
        run(node)
    users = rig.add_couples(3)
    rig.wait_until_paired(users, 60)
    mix_keys = (rig.folder / "net/mix-2/data/mix-keys").read_bytes()

    for node in ("entry-1", "mix-1", "board-1"):
        chat(4, f"before {node} dies")
        rig.kill(node)
        chat(8, f"while {node} is dead")
        run(node)
    cut = ("entry-2", "mix-2", "board-2", "board-3")
    for node in cut:
        ip(f"link set {node} nomaster")
    chat(30, "during the partition")
    for node in cut:
        ip(f"link set {node} master hub")
    chat(10, "after the partition")

    rig.aot("net draft next.json --from net/network.json --add net/board-6/descriptor.json")
    rig.aot("net sign next.json --key key")
    run("board-6", "next.json")
    chat(20, "with a new board")
    rig.check(
        until(lambda: all(rig.api(user, "status")["boards_reachable"] == 6 for user in users), 60),
        "every client reads six boards",
    )
    rig.check((rig.folder / "net/mix-2/data/mix-keys").read_bytes() != mix_keys, "mix keys were rotated")
    rig.check_delivery(users, 180)
    lost = [
        a for user in users for a in rig.api(user, "status")["accusations"] if "history" in a["description"]
    ]
    rig.check(not lost, "the restarted board continued the history that it had announced")


if __name__ == "__main__":
    if INSIDE not in os.environ:
        # The bridge and the clients get a namespace too, so the machine's own network is untouched.
        os.execvpe("unshare", ["unshare", "--net", sys.executable, __file__], {**os.environ, INSIDE: "1"})
    try:
        with Rig() as namespaces_rig:
            wire_up()
            drill(namespaces_rig)
    finally:
        for name in ALL:
            subprocess.run(["ip", "netns", "delete", space(name)], stderr=subprocess.DEVNULL, check=False)

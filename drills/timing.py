#!/usr/bin/env python3
"""Asks whether the moments at which a real client's requests arrive tell a busy user from an idle one.

One client is busy or idle in blocks of rounds, in a random order. A relay stands where a node would,
and takes each request's time from the kernel. It is run with all cores free, with the client held to
one core, and as a control with a client that stalls while it is busy. It needs two cores and an
otherwise quiet machine.
"""

import argparse
import base64
import os
import random
import signal
import socket
import statistics
import struct
import threading
import time
from contextlib import suppress
from dataclasses import dataclass

from compatibility.release_rig import free_ports
from rig import Rig, until

ROUND_MS = 500
BLOCK_ROUNDS = 10
# What the block before has left under way.
SETTLING_ROUNDS = 3
SO_TIMESTAMPNS = 35
PERMUTATIONS = 20_000
# The requests of every round: whether they go to the entry, and their bytes under TLS.
KINDS = {
    "envelopes": (True, range(3000, 3500)),
    "news": (False, range(100, 112)),
    "transfers": (False, range(300, 1000)),
}
# For each of the tests of one condition.
SIGNIFICANCE = 0.01 / (2 * len(KINDS))
Z_99 = statistics.NormalDist().inv_cdf(0.995)


@dataclass
class Arrival:
    kind: str
    at: float
    # In the round; for a transfer, since the answer to the news, which it follows.
    moment: float


@dataclass
class Block:
    is_busy: bool
    start: float
    end: float


class Relay:
    """A SOCKS5 proxy to loopback that notes when each request begins to arrive."""

    def __init__(self, entry_port: int) -> None:
        self.listener = socket.create_server(("127.0.0.1", 0))
        self.entry_port = entry_port
        self.arrivals: list[Arrival] = []
        self.answered_at: dict[int, float] = {}
        self.latest: dict[str, float] = {}
        threading.Thread(target=self.accept, daemon=True).start()

    def accept(self) -> None:
        while True:
            threading.Thread(target=self.serve, args=self.listener.accept()[:1], daemon=True).start()

    def serve(self, client: socket.socket) -> None:
        with suppress(OSError), client:
            client.recv(256)
            client.sendall(b"\5\0")
            port = int.from_bytes(client.recv(256)[-2:])
            with socket.create_connection(("127.0.0.1", port)) as node:
                for end in (client, node):
                    end.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
                client.setsockopt(socket.SOL_SOCKET, SO_TIMESTAMPNS, 1)
                client.sendall(b"\5\0\0\1" + bytes(6))
                threading.Thread(target=self.pass_back, args=(port, node, client), daemon=True).start()
                while (received := client.recvmsg(1 << 16, 64))[0]:
                    for _, _, stamp in received[1]:
                        seconds, nanoseconds = struct.unpack("qq", stamp)
                        self.note(port, len(received[0]), seconds * 1000 + nanoseconds / 1e6)
                    node.sendall(received[0])

    def note(self, port: int, size: int, at: float) -> None:
        """Of each kind only a round's first: a second transfer comes at random, to check a probe."""
        for kind, (to_entry, sizes) in KINDS.items():
            is_first = at - self.latest.get(kind, 0) > ROUND_MS / 2
            if to_entry == (port == self.entry_port) and size in sizes and is_first:
                self.latest[kind] = at
                since = self.answered_at.get(port, 0) if kind == "transfers" else 0
                self.arrivals.append(Arrival(kind, at, (at - since) % ROUND_MS))

    def pass_back(self, port: int, node: socket.socket, client: socket.socket) -> None:
        with suppress(OSError):
            while reply := node.recv(1 << 16):
                self.answered_at[port] = time.time() * 1000
                client.sendall(reply)


def live_one_block(rig: Rig, is_busy: bool, stalls: bool) -> Block:
    """The friend works as hard either way, since it shares the machine."""
    start, watched = time.time() * 1000, rig.running["watched"]
    for sender, receiver in (
        [("watched", "friend"), ("friend", "watched")]
        if is_busy
        else [("other", "friend"), ("friend", "other")]
    ):
        rig.api(sender, "messages", {"text": base64.b64encode(os.urandom(8000)).decode()}, contact=receiver)
    while time.time() * 1000 < start + BLOCK_ROUNDS * ROUND_MS:
        # What an open page does, and more.
        rig.api("watched" if is_busy else "other", "messages", search="nothing like it")
        if is_busy and stalls:
            watched.send_signal(signal.SIGSTOP)
        time.sleep(random.uniform(0, 0.025))
        watched.send_signal(signal.SIGCONT)
        time.sleep(random.uniform(0, 0.005))
    return Block(is_busy, start + SETTLING_ROUNDS * ROUND_MS, time.time() * 1000)


def lateness(arrivals: list[Arrival], blocks: list[Block]) -> list[list[float]]:
    """For each block, how long after their usual moment its requests came."""
    usual = statistics.mode(round(arrival.moment) for arrival in arrivals)
    late = [(each.at, (each.moment - usual + ROUND_MS / 2) % ROUND_MS - ROUND_MS / 2) for each in arrivals]
    return [[by for at, by in late if block.start <= at < block.end] for block in blocks]


def chance(busy: list[float], idle: list[float]) -> float:
    """How often a shuffle of the blocks parts the ranks of their scores as far."""
    ranks = [sum(other < score for other in busy + idle) for score in busy + idle]
    expected = statistics.fmean(ranks) * len(busy)
    found = abs(sum(ranks[: len(busy)]) - expected)
    as_far = sum(abs(sum(random.sample(ranks, len(busy))) - expected) >= found for _ in range(PERMUTATIONS))
    return (as_far + 1) / (PERMUTATIONS + 1)


def excess(busy: list[float], idle: list[float]) -> str:
    error = sum(statistics.variance(scores) / len(scores) for scores in (busy, idle)) ** 0.5
    return f"{statistics.fmean(busy) - statistics.fmean(idle):+.2f} ± {Z_99 * error:.2f} ms"


def tells_apart(rig: Rig, relay: Relay, name: str, cores: set[int], count: int, stalls: bool = False) -> bool:
    for thread in os.listdir(f"/proc/{rig.running['watched'].pid}/task"):
        os.sched_setaffinity(int(thread), cores)
    order = random.sample([True, False] * (count // 2), count // 2 * 2)
    blocks, chances = [live_one_block(rig, is_busy, stalls) for is_busy in order], []
    for kind in KINDS:
        seen = [each for each in relay.arrivals if each.kind == kind and each.at > blocks[0].start]
        by_block = list(zip(order, lateness(seen, blocks), strict=True))
        for word, score in (("mean", statistics.fmean), ("latest", max)):
            busy, idle = (
                [score(late) for is_busy, late in by_block if late and is_busy == state]
                for state in (True, False)
            )
            chances.append(chance(busy, idle))
            print(f"       {name}, {kind}, {word}: {excess(busy, idle)} when busy, p = {chances[-1]:.4f}")
    return min(chances) < SIGNIFICANCE


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--blocks", type=int, default=60, help="of five seconds, for each condition")
    count = parser.parse_args().blocks
    cores, port = os.sched_getaffinity(0), free_ports(5)
    own = {min(cores)}
    # Everything else inherits this, and so keeps off the client's core.
    os.sched_setaffinity(0, cores - own)
    with Rig() as rig:
        shape = f"--entries 1 --mixes 1 --boards 3 --set send_gap_ms={ROUND_MS} --set window=256"
        rig.aot(f"net init net --preset demo --base-port {port} {shape}")
        rig.start("net", "net up net")
        relay, users = Relay(port), ("watched", "other", "friend")
        for user in users:
            rig.aot(f"--profile {user} init --network net/network.json --no-passphrase")
        for user in users[:2]:
            rig.aot(f"--profile {user} contact add friend {rig.aot(f'--profile friend invite {user}')}")
        proxy = f"--proxy socks5h://127.0.0.1:{relay.listener.getsockname()[1]}"
        for user in users:
            rig.start(user, f"--profile {user} run {proxy if user == 'watched' else ''}")
        rig.check(
            until(lambda: {c["state"] for c in rig.api("friend", "contacts")} == {"ready"}, 120),
            "all have paired",
        )
        rig.check(
            not tells_apart(rig, relay, "all cores", cores, count), "with all cores, busy looks like idle"
        )
        rig.check(not tells_apart(rig, relay, "one core", own, count), "with one core, busy looks like idle")
        rig.check(
            tells_apart(rig, relay, "control", own, max(count // 2, 20), stalls=True),
            "a client that stalls is found",
        )


if __name__ == "__main__":
    main()

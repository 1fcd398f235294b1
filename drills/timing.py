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
KINDS = ("envelopes", "news", "transfers")
# For each of the tests of one condition.
SIGNIFICANCE = 0.01 / (2 * len(KINDS))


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
        self.arrivals: list[tuple[str, float]] = []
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
                threading.Thread(target=self.pass_back, args=(node, client), daemon=True).start()
                while (received := client.recvmsg(1 << 16, 64))[0]:
                    node.sendall(received[0])
                    for _, _, stamp in received[1]:
                        seconds, nanoseconds = struct.unpack("qq", stamp)
                        self.note(port, len(received[0]), seconds * 1000 + nanoseconds / 1e6)

    def note(self, port: int, size: int, at: float) -> None:
        if port != self.entry_port:
            self.arrivals.append(("transfers" if size > 1000 else "news", at))
        elif size > 1000:
            self.arrivals.append(("envelopes", at))

    @staticmethod
    def pass_back(node: socket.socket, client: socket.socket) -> None:
        with suppress(OSError):
            while reply := node.recv(1 << 16):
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
        time.sleep(random.uniform(0, 0.01))
        watched.send_signal(signal.SIGCONT)
        time.sleep(random.uniform(0, 0.02))
    return Block(is_busy, start + SETTLING_ROUNDS * ROUND_MS, time.time() * 1000)


def lateness(arrivals: list[float], blocks: list[Block]) -> list[list[float]]:
    """For each block, how long after their usual moment in the round its requests came."""
    usual = statistics.mode(round(at % ROUND_MS) for at in arrivals)
    late = [(at, (at - usual + ROUND_MS / 2) % ROUND_MS - ROUND_MS / 2) for at in arrivals]
    return [[by for at, by in late if block.start <= at < block.end] for block in blocks]


def judge(scores: list[float], blocks: list[Block]) -> tuple[float, float]:
    """The busy blocks' excess, and how often a shuffle of the blocks parts their ranks as far."""
    ranks = [sum(other < score for other in scores) for score in scores]
    busy = [index for index, block in enumerate(blocks) if block.is_busy]
    expected = statistics.fmean(ranks) * len(busy)
    found = abs(sum(ranks[index] for index in busy) - expected)
    as_far = sum(abs(sum(random.sample(ranks, len(busy))) - expected) >= found for _ in range(PERMUTATIONS))
    medians = [
        statistics.median(
            score for score, block in zip(scores, blocks, strict=True) if block.is_busy == state
        )
        for state in (True, False)
    ]
    return medians[0] - medians[1], (as_far + 1) / (PERMUTATIONS + 1)


def tells_apart(rig: Rig, relay: Relay, name: str, cores: set[int], count: int, stalls: bool = False) -> bool:
    for thread in os.listdir(f"/proc/{rig.running['watched'].pid}/task"):
        os.sched_setaffinity(int(thread), cores)
    order = random.sample([True, False] * (count // 2), count // 2 * 2)
    blocks, chances = [live_one_block(rig, is_busy, stalls) for is_busy in order], []
    for kind in KINDS:
        by_block = lateness(
            [at for other, at in relay.arrivals if other == kind and at > blocks[0].start], blocks
        )
        kept = [(late, block) for late, block in zip(by_block, blocks, strict=True) if late]
        for word, score in (("median", statistics.median), ("latest", max)):
            excess, chance = judge([score(late) for late, _ in kept], [block for _, block in kept])
            print(f"       {name}, {kind}, {word}: {excess:+.3f} ms when busy, p = {chance:.4f}", flush=True)
            chances.append(chance)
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
            tells_apart(rig, relay, "control", own, count // 2, stalls=True), "a client that stalls is found"
        )


if __name__ == "__main__":
    main()

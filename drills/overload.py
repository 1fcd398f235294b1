#!/usr/bin/env python3
"""One board on one core, holding a day of `standard` (1.8 GB), under ten times the live and striped transfers
that it can answer one at a time, junk bytes and idle connections."""

import asyncio
import hashlib
import os
import resource
import ssl
import statistics
import struct
import time
from collections import Counter

from rig import NODES, Rig, until

PORT, RECORDS, SECONDS, IDLE_CONNECTIONS, MAX_CALLS = 7884, 860_000, 30, 5000, 900
# A board refuses a transfer that has waited this many seconds.
MAX_WAIT = 5
LIVE, STRIPE = 4096, 16_384
KEY_BYTES, QUERY_BYTES = 486_432, 12_832
SHORT_KEY_BYTES, PIECE_BYTES, SHORT_QUERY_BYTES = 652_832, 128 * 1024, {LIVE: 428, STRIPE: 734}
RISTRETTO_BASE = bytes.fromhex("e2f2ae0a6abc4e71a884a961c500515f58e30b6aa582dd8db6a65945e08d2d76")

Link = tuple[asyncio.StreamReader, asyncio.StreamWriter]


class Caller:
    """All zeros is a valid key and a valid query, and costs a board what any other does."""

    def __init__(self, records: int) -> None:
        self.records = records
        self.tls = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
        self.tls.check_hostname, self.tls.verify_mode = False, ssl.CERT_NONE
        self.idle: list[Link] = []
        self.keys: list[bytes] = []
        self.short_keys: list[bytes] = []
        self.turn = 0

    async def post(self, route: str, body: bytes) -> int:
        try:
            reader, writer = (
                self.idle.pop()
                if self.idle
                # From several addresses, so that no one of them runs out of new connections.
                else await asyncio.open_connection(
                    "127.0.0.1", PORT, ssl=self.tls, local_addr=(f"127.0.1.{1 + self.turn % 20}", 0)
                )
            )
            writer.write(
                f"POST /v1/{route} HTTP/1.1\r\nhost: aot\r\ncontent-length: {len(body)}\r\n\r\n".encode()
                + body
            )
            head = (await reader.readuntil(b"\r\n\r\n")).decode()
            await reader.readexactly(int(head.split("content-length: ")[1].split()[0]))
        except (OSError, asyncio.IncompleteReadError):
            return 0
        self.idle.append((reader, writer))
        return int(head.split()[1])

    async def upload_keys(self, count: int) -> None:
        """Of both formats by turns. Those that the board has no room for are left out."""
        for _ in range(count // 2):
            key = os.urandom(4) + bytes(KEY_BYTES - 4)
            if await self.post("pir-key", b"\1" + struct.pack(">I", KEY_BYTES) + key) == 200:
                self.keys.append(hashlib.sha256(b"aot1 pir key\0" + key).digest()[:16])
            name, status = os.urandom(16), 0
            for offset in range(0, SHORT_KEY_BYTES, PIECE_BYTES):
                size = min(PIECE_BYTES, SHORT_KEY_BYTES - offset)
                piece = b"\1" + name + b"\0" + struct.pack(">II", offset, size) + bytes(size)
                status = await self.post("key-piece", piece)
            if status == 200:
                self.short_keys.append(name)

    async def fetch(self) -> tuple[int, float]:
        self.turn += 1
        stride = self.records // STRIPE
        shape = (self.turn % stride, stride, STRIPE) if self.turn % 2 else (self.records - LIVE, 1, LIVE)
        window = struct.pack(">QII", *shape)
        if self.turn // 2 % 4:
            route, keys, size = "transfer", self.short_keys, SHORT_QUERY_BYTES[shape[2]]
            window = struct.pack(">QIB", 2, 1, 0) + window
        else:
            route, keys, size = "fetch", self.keys, QUERY_BYTES
        query = keys[self.turn // 8 % len(keys)] + struct.pack(">I", size) + bytes(size)
        started = time.monotonic()
        status = await self.post(route, b"\1" + window + RISTRETTO_BASE + b"\1" + query)
        return status, time.monotonic() - started


def records(rig: Rig) -> int:
    return sum(file.stat().st_size for file in (rig.folder / "net/board-1/data").glob("*.records")) // 2048


async def pester(deadline: float) -> None:
    """Every tenth connection sends junk; the others say nothing and stay open."""
    held = []
    for number in range(IDLE_CONNECTIONS):
        # From other loopback addresses, so that the limit on all connections is the one that binds.
        _, writer = await asyncio.open_connection(
            "127.0.0.1", PORT, local_addr=(f"127.0.0.{2 + number % 50}", 0)
        )
        writer.write(os.urandom(20_000) if number % 10 == 0 else b"")
        held.append(writer)
        await asyncio.sleep(SECONDS / IDLE_CONNECTIONS / 4)
    await asyncio.sleep(deadline - time.monotonic())
    for writer in held:
        writer.close()


async def drill(rig: Rig) -> None:
    caller = Caller(records(rig))
    # More than the board has room for, so that its key memory is full.
    await caller.upload_keys(250)
    before = [await caller.fetch() for _ in range(22)][2:]
    calm = statistics.mean(seconds for status, seconds in before if status == 200)
    started = time.monotonic()
    noise, calls = asyncio.create_task(pester(started + SECONDS)), []
    running: set[asyncio.Task[tuple[int, float]]] = set()
    for number in range(int(10 * SECONDS / calm)):
        await asyncio.sleep(started + number * calm / 10 - time.monotonic())
        if len(running) < MAX_CALLS:
            calls.append(asyncio.create_task(caller.fetch()))
            running.add(calls[-1])
            calls[-1].add_done_callback(running.discard)
    results = await asyncio.gather(*calls)
    await noise
    statuses, usage = Counter(status for status, _ in results), rig.usage("board-1")
    longest = max(seconds for status, seconds in results if status)

    rig.check(
        len(results) > 2 * statuses[200] > 0 and statuses[503] > 0,
        f"{len(results)} transfers were offered, and by status: {dict(statuses)}",
    )
    rig.check(
        longest < 2 * MAX_WAIT,
        f"none waited longer than {longest:.1f} s for its answer or refusal, where one alone takes {calm * 1e3:.0f} ms",
    )
    rig.check(
        usage.peak_mb < 2**30 / 1e6,
        f"the board peaked at {usage.peak_mb:.0f} MB of the 1 GiB that it is deployed with",
    )
    await asyncio.sleep(3)
    # The board has closed some of these to make room for the idle ones.
    caller.idle.clear()
    after = [await caller.fetch() for _ in range(20)]
    recovered = statistics.mean(seconds for status, seconds in after if status == 200)
    rig.check(
        recovered < 2 * calm and rig.aot("node health net/board-1") == "ok",
        f"afterwards it is healthy and answers in {recovered * 1e3:.0f} ms",
    )


if __name__ == "__main__":
    resource.setrlimit(resource.RLIMIT_NOFILE, (resource.getrlimit(resource.RLIMIT_NOFILE)[1],) * 2)
    with Rig() as overload_rig:
        # Huge batches, all rerouted to the one board that is up, fill its log from a little cover.
        overload_rig.aot(
            f"net init net --base-port {PORT - 4} --set batch_size=2048 --set round_window=65536 --set send_gap_ms=500"
        )
        with open(overload_rig.folder / "net/board-1/node.toml", "a") as config:
            config.write("transfers_per_second = 100000\n")
        for node in NODES[:5]:
            overload_rig.start(
                node, f"node run net/{node}", ["taskset", "-c", "0"] if node == "board-1" else []
            )
        overload_rig.add_couples(1)
        overload_rig.check(
            until(lambda: records(overload_rig) >= RECORDS, 600), f"the log holds {RECORDS:,} records"
        )
        for name in [name for name in overload_rig.running if name != "board-1"]:
            overload_rig.kill(name)
        overload_rig.aot("net draft next.json --from net/network.json --preset standard")
        overload_rig.aot("net sign next.json --key net/authority.key")
        overload_rig.aot("net publish next.json")
        time.sleep(6)
        asyncio.run(drill(overload_rig))

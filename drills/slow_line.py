"""A SOCKS5 proxy on loopback that is one slow line: all its connections share a queue in each direction."""

import asyncio
import threading
import time
from contextlib import suppress

PACKET_BYTES = 1448
HEADER_BYTES = 52


class Direction:
    def __init__(self, bytes_per_second: float, delay: float) -> None:
        self.bytes_per_second, self.delay, self.busy_until = bytes_per_second, delay, 0.0

    def arrival(self, size: int) -> float:
        self.busy_until = (
            max(self.busy_until, time.monotonic()) + (size + HEADER_BYTES) / self.bytes_per_second
        )
        return self.busy_until + self.delay

    async def carry(self, source: asyncio.StreamReader, sink: asyncio.StreamWriter) -> None:
        def deliver(packet: bytes) -> None:
            if not sink.is_closing():
                sink.write(packet)

        loop = asyncio.get_running_loop()
        with suppress(OSError):
            while packet := await source.read(PACKET_BYTES):
                loop.call_at(self.arrival(len(packet)), deliver, packet)
        loop.call_at(self.arrival(0), sink.close)


class SlowLine:
    def __init__(self, port: int, bits_per_second: int, round_trip: float) -> None:
        self.url, self.round_trip = f"socks5h://127.0.0.1:{port}", round_trip
        self.up, self.down = (Direction(bits_per_second / 8, round_trip / 2) for _ in range(2))
        threading.Thread(target=lambda: asyncio.run(self.serve(port)), daemon=True).start()

    async def serve(self, port: int) -> None:
        await (await asyncio.start_server(self.connect, "127.0.0.1", port)).serve_forever()

    async def connect(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        """Whatever IPv4 address is named, it connects to that port on 127.0.0.1."""
        with suppress(OSError, asyncio.IncompleteReadError):
            await reader.readexactly((await reader.readexactly(2))[1])
            writer.write(b"\5\0")
            port = int.from_bytes((await reader.readexactly(10))[8:])
            await asyncio.sleep(self.round_trip)
            from_node, to_node = await asyncio.open_connection("127.0.0.1", port)
            writer.write(b"\5\0\0\1" + bytes(6))
            await asyncio.gather(self.up.carry(reader, to_node), self.down.carry(from_node, writer))

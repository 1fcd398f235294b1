"""A bot that accepts every request and sends each text back: echo.py PROFILE_FOLDER network.json"""

import asyncio
import contextlib
import os
import sys

from aot import AotError, Client, Event


async def main(folder: str, network: str) -> None:
    client = await (Client.open(folder) if os.path.exists(folder) else Client.create(folder, network))
    print(await client.address(), flush=True)
    await client.go_online()
    while event := await client.next_event():
        # Stopping on an error would let a stranger switch the bot off, and see who it is.
        with contextlib.suppress(AotError):
            if isinstance(event, Event.RECEIVED) and event.message.timer is None:
                await client.send_text(event.message.contact, event.message.text or "That was a file.")
            for request in await client.requests():
                await client.accept(request.id, request.known_as or request.id)


asyncio.run(main(*sys.argv[1:]))

"""Sends mail through the command line, and compares what arrives with what was sent."""

import os
import shlex
from dataclasses import dataclass, field
from pathlib import Path

from .compare import changed_values
from .release_rig import ReleaseRig

# Several cells, so that splitting and joining are part of the test.
FILE_BYTES = 6000


@dataclass
class User:
    name: str
    binary: Path
    passphrase: str = ""

    def aot(self, rig: ReleaseRig, line: str) -> str:
        return rig.output(self.binary, f"--profile {self.name} {line}", self.passphrase)


def pair_by_invite(rig: ReleaseRig, host: User, guest: User) -> None:
    guest.aot(rig, f"contact add {host.name} {host.aot(rig, f'invite {guest.name}')}")


def call_address(rig: ReleaseRig, host: User, guest: User) -> str:
    """Returns the request's id once it has reached the host."""
    guest.aot(rig, f"contact add {host.name} {host.aot(rig, 'address')}")
    return rig.wait_for_request(host.name)


@dataclass
class Mail:
    """All that one user has sent to another."""

    rig: ReleaseRig
    sender: User
    receiver: User
    sent: list[dict[str, str | bytes]] = field(default_factory=list)

    def send_text(self) -> None:
        text = f"Grüße {len(self.sent)} from {self.sender.name},\nto {self.receiver.name} ✉"
        self.sender.aot(self.rig, f"send {self.receiver.name} {shlex.quote(text)}")
        self.sent.append({"text": text})

    def send_file(self) -> None:
        name, content = f"{self.sender.name}-{len(self.sent)}.bin", os.urandom(FILE_BYTES)
        (self.rig.folder / name).write_bytes(content)
        self.sender.aot(self.rig, f"send {self.receiver.name} --file {name}")
        # What is queued must come from the profile, and not from the original.
        (self.rig.folder / name).unlink()
        self.sent.append({"file_name": name, "content": content})

    def wait_until(self, state: str) -> None:
        self.rig.wait_for_state(state, self.sender.name, self.receiver.name)

    def differences(self) -> list[str]:
        line = f"--profile {self.receiver.name} inbox {self.sender.name}"

        def inbox() -> list[dict[str, str]]:
            return self.rig.values(self.receiver.binary, line, self.receiver.passphrase)

        route = f"{self.sender.name} to {self.receiver.name}"
        self.rig.wait_for(f"the mail from {route}", lambda: len(inbox()) >= len(self.sent))
        received = [
            {**message, "content": (self.rig.folder / message["file"]).read_bytes()}
            if "file" in message
            else message
            for message in inbox()
        ]
        return changed_values(self.sent, received, route)

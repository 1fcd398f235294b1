#!/usr/bin/env python3
"""A profile with 200 contacts and 100,000 messages: how long it takes to open, and what it uses online.

The messages are all still queued, which is the heaviest state for opening.
"""

import time

from rig import Rig, until

CONTACTS, EACH = 200, 500


def main() -> None:
    with Rig() as rig:
        rig.aot("net init net --preset standard --base-port 7900")
        rig.aot("--profile big init --network net/network.json --no-passphrase")
        rig.start("big", "--profile big run")
        until(lambda: rig.api("big", "status")["online"], 30)
        for contact in range(CONTACTS):
            rig.api("big", "invites", {"name": f"contact {contact}"})
            for number in range(EACH):
                rig.api(
                    "big",
                    "messages",
                    {"text": f"message {number}, of about the length that people write"},
                    contact=f"contact {contact}",
                )
        rig.kill("big")

        started = time.monotonic()
        listed = len(rig.aot("--profile big contact list").splitlines())
        seconds = time.monotonic() - started
        rig.check(
            listed == CONTACTS and seconds < 1,
            f"opening it and listing {listed} contacts takes {seconds:.2f} s",
        )

        rig.start_nodes()
        rig.start("big", "--profile big run")
        rig.check(until(lambda: rig.api("big", "status")["connected"], 60), "it connects")
        time.sleep(5)
        before = rig.usage("big")
        time.sleep(60)
        after = rig.usage("big")
        share = (after.cpu_seconds - before.cpu_seconds) / 60
        rig.check(
            share < 0.01 and after.peak_mb < 50,
            f"online it uses {share:.2%} of a core and {after.peak_mb:.0f} MB",
        )


if __name__ == "__main__":
    main()

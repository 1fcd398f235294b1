#!/usr/bin/env python3
"""Real clients chat on `standard`, first in peace, then while a few addresses and one mix fill all they can.

The attacks are in crates/aot/examples/siege. Afterwards it counts the addresses that do shut others out.
"""

import json
import os
import random
import statistics
import subprocess
import time
from collections.abc import Sequence
from pathlib import Path

from rig import Rig, until

ROOT = Path(__file__).resolve().parent.parent
COUPLES = 10
MESSAGES_PER_SECOND = 0.7
CHAT_SECONDS = 120
# Long enough for every board's key memory to be full.
FILL_SECONDS = 60
SIEGE_SECONDS = FILL_SECONDS + CHAT_SECONDS + 50


def attacker() -> Path:
    subprocess.run(["cargo", "build", "--quiet", "--workspace", "--example", "siege"], cwd=ROOT, check=True)
    return Path(os.environ.get("CARGO_TARGET_DIR", ROOT / "target")) / "debug/examples/siege"


def chat(rig: Rig, users: Sequence[str], label: str) -> float:
    """Returns the median delay of this phase's messages."""
    deadline = time.monotonic() + CHAT_SECONDS
    while time.monotonic() < deadline:
        time.sleep(random.expovariate(MESSAGES_PER_SECOND))
        rig.send(random.choice(users), f"{label} {time.monotonic()}")
    rig.check_delivery(users, 40)
    got = [message for user in users for message in rig.history(user, True)]
    delays = [(m["received_at"] - m["sent_at"]) / 1000 for m in got if m["text"].startswith(label)]
    median = float(statistics.median(delays))
    print(f"{label}: {len(delays)} messages, median {median:.1f} s, longest {max(delays):.1f} s", flush=True)
    return median


def besiege(rig: Rig, users: Sequence[str], siege: Path) -> float:
    rig.kill("mix-1")
    rig.spawn("siege", [siege, "net", "attack", str(SIEGE_SECONDS)])
    time.sleep(FILL_SECONDS)
    # A client that starts needs room for new keys, and new connections.
    for user in users:
        rig.kill(user)
        rig.start(user, f"--profile {user} run")
    back = until(lambda: all(rig.api(user, "status")["problem"] is None for user in users), 30)
    rig.check(back, "every client came online during the siege")
    median = chat(rig, users, "siege")
    found = [accusation for user in users for accusation in rig.api(user, "status")["accusations"]]
    others = sorted({each["description"] for each in found if "mix-1" not in each["nodes"]})
    rig.check(bool(found) and not others, f"all {len(found)} suspicions name mix-1 {others or ''}")
    rig.check(rig.running["siege"].wait() == 0, "the attacker ran to the end")
    tally = json.loads((rig.folder / "siege.log").read_text())
    print("attacks, by route and status:", {name: requests for name, (requests, _) in tally.items()})
    print(f"they sent {sum(sent for _, sent in tally.values()) / SIEGE_SECONDS / 1e6:.1f} MB a second")
    felt = ["pir-key 503", "key-piece 503", "transfer 429", "round-submit 429", "round-bucket 200"]
    rig.check(all(name in tally for name in felt), "they reached the limits, and the junk was posted")
    return median


def main() -> None:
    siege = attacker()
    with Rig() as rig:
        rig.aot("net init net --preset standard --base-port 7850")
        rig.start_nodes()
        users = rig.add_couples(COUPLES)
        rig.wait_until_paired(users, 180)
        calm = chat(rig, users, "peace")
        rig.check(besiege(rig, users, siege) <= 2 * calm, "the median delay at most doubled")
        for name in list(rig.running):
            rig.kill(name)
        rig.start_nodes()
        time.sleep(5)
        subprocess.run([siege, rig.folder / "net", "limits"], check=True)


if __name__ == "__main__":
    main()

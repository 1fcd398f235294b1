#!/usr/bin/env python3
"""crowd.py [CLIENTS [MINUTES]]: real clients chat on `standard`; reports delay, traffic and what each process uses."""

import json
import random
import statistics
import sys
import time

from rig import NODES, Rig

MEAN_MESSAGE_GAP = 60
KEY_BYTES = 652_832


def main(clients: int, minutes: int) -> None:
    with Rig() as rig:
        rig.aot("net init net --preset standard --base-port 7830")
        rig.start_nodes()
        time.sleep(5)
        before = {node: rig.usage(node) for node in NODES}
        time.sleep(30)
        busiest = max((rig.usage(node).cpu_seconds - before[node].cpu_seconds) / 30 for node in NODES)
        largest = max(rig.usage(node).memory_mb for node in NODES)
        rig.check(
            busiest < 0.01 and largest < 50,
            f"an idle node uses at most {busiest:.2%} of a core and {largest:.0f} MB",
        )

        users = rig.add_couples(clients // 2)
        rig.wait_until_paired(users, 600)
        rig.aot("--profile idle init --network net/network.json --no-passphrase")
        rig.start("idle", "--profile idle run")
        time.sleep(10)
        before = {name: rig.usage(name) for name in [*NODES, "idle"]}
        bytes_before = sum(rig.api(user, "status")["bytes_today"] for user in users)
        started, number = time.monotonic(), 0
        while time.monotonic() < started + 60 * minutes:
            time.sleep(random.expovariate(len(users) / MEAN_MESSAGE_GAP))
            rig.send(random.choice(users), f"message {(number := number + 1)}")
        elapsed = time.monotonic() - started
        moved = sum(rig.api(user, "status")["bytes_today"] for user in users) - bytes_before
        cores = {
            name: (rig.usage(name).cpu_seconds - usage.cpu_seconds) / elapsed
            for name, usage in before.items()
        }
        delays = rig.check_delivery(users, 600)

        memory = rig.usage("idle").peak_mb
        rig.check(
            cores["idle"] < 0.01 and memory < 50,
            f"an idle client uses {cores['idle']:.2%} of a core and {memory:.0f} MB",
        )
        # Each key serves 6,144 transfers, which is longer than a short run; there are 17 in 16 rounds.
        key_bytes = KEY_BYTES / 6144 * 17 / 16 / 5 * 86_400
        print(
            f"delay: median {statistics.median(delays):.1f} s, 95th percentile {statistics.quantiles(delays, n=20)[-1]:.1f} s"
        )
        print(
            f"traffic: {moved / len(users) / elapsed * 86_400 / 1e6:.0f} MB a day, and {key_bytes / 1e6:.0f} MB of keys unless the run outlasted one"
        )
        boards = sum(share for name, share in cores.items() if name.startswith("board"))
        print(
            f"boards: {boards:.2f} cores in all, so one core serves {(len(users) + 1) / boards:.0f} users; at most {rig.usage('board-1').peak_mb:.0f} MB"
        )
        print(
            "plan:",
            json.dumps(
                {
                    k: v
                    for k, v in json.loads(
                        rig.aot(f"plan --preset standard --users {clients} --json")
                    ).items()
                    if k != "params"
                }
            ),
        )


if __name__ == "__main__":
    main(*[int(value) for value in sys.argv[1:]], *(50, 10)[len(sys.argv) - 1 :])

#!/usr/bin/env python3
"""soak.py [MINUTES]: four chatting clients and 20-second epochs; memory, disk and handles must level off."""

import sys
import time

from rig import NODES, Rig

SHORT_LIVES = "--set epoch_s=20 --set period_s=4 --set retention_s=300 --set audit_s=60"


def disk_mb(rig: Rig, node: str) -> float:
    sizes = []
    for file in (rig.folder / "net" / node / "data").iterdir():
        try:
            sizes.append(file.stat().st_size)
        except FileNotFoundError:
            pass  # It has just expired.
    return sum(sizes) / 1e6


def main(minutes: int) -> None:
    with Rig() as rig:
        rig.aot(f"net init net --preset demo --base-port 7810 {SHORT_LIVES}")
        rig.start_nodes()
        users = rig.add_couples(2)
        rig.wait_until_paired(users, 60)
        samples: list[dict[str, tuple[float, float, float]]] = []
        for tick in range(minutes * 6):
            for user in users:
                rig.send(user, f"message {tick}")
            time.sleep(10)
            usage = {name: rig.usage(name) for name in NODES + users}
            samples.append(
                {n: (u.memory_mb, disk_mb(rig, n) if n in NODES else 0, u.handles) for n, u in usage.items()}
            )
        rig.check_delivery(users, 120)

        quarter = len(samples) // 4
        for name in NODES + users:
            early, late = (
                [max(s[name][i] for s in part) for i in range(3)]
                for part in (samples[quarter : 2 * quarter], samples[-quarter:])
            )
            level = all(
                after <= 1.15 * before + slack for before, after, slack in zip(early, late, (3, 1, 6))
            )
            shown = "memory {:.0f} → {:.0f} MB, disk {:.1f} → {:.1f} MB, handles {} → {}".format(
                *(v for pair in zip(early, late) for v in pair)
            )
            rig.check(level, f"{name}, second quarter → last: {shown}")


if __name__ == "__main__":
    main(int(sys.argv[1]) if len(sys.argv) > 1 else 60)

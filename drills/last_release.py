#!/usr/bin/env python3
"""Runs the last release beside today's binary, and checks that nothing its users rely on has gone.

Variables:
  AOT_BINARY         today's binary, in place of target/release/aot
  AOT_OLD_BINARY     the last release's binary, in place of building it
  AOT_RELEASE_CACHE  where builds are kept, in place of last-release/ in Cargo's target folder
"""

import argparse
import time

from compatibility.conversations import check_on_old_network, check_on_todays_network
from compatibility.example import check_example
from compatibility.interface import check_api, check_commands, check_tools
from compatibility.release import released_binary
from compatibility.release_rig import ReleaseRig
from compatibility.stored import check_evidence, check_profiles_and_nodes
from compatibility.usage import check_usage

PARTS = {
    "stored": [check_profiles_and_nodes, check_evidence],
    "talk": [check_on_old_network, check_on_todays_network],
    "usage": [check_usage],
    "commands": [check_commands],
    "api": [check_api],
    "tools": [check_tools],
    "example": [check_example],
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--only", nargs="+", choices=PARTS, default=list(PARTS), help="run just these parts")
    parts = parser.parse_args().only
    with ReleaseRig(released_binary()) as rig:
        for part in parts:
            started = time.monotonic()
            for check in PARTS[part]:
                try:
                    check(rig)
                except (OSError, RuntimeError, ValueError, LookupError) as error:
                    # The other checks do not depend on this one, and may show the cause.
                    rig.check_none([repr(error), *rig.last_log_lines()], f"{check.__name__} ran to its end")
                rig.clear()
            print(f"       ({part}: {time.monotonic() - started:.0f} s)", flush=True)


if __name__ == "__main__":
    main()

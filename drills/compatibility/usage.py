"""Checks that today's binary accepts every command, flag and choice on the old help pages."""

from collections.abc import Iterator

from . import help_page
from .release_rig import ReleaseRig

ACCEPTED, NEEDS_VALUE = "accepted", "a value is required"


def uses(rig: ReleaseRig, command: str = "") -> Iterator[tuple[str, str]]:
    """Each command line that the old help offers, with what the parser should make of it."""
    page = rig.output(rig.old, f"{command} --help")
    yield command, ACCEPTED
    for flag in help_page.flags(page):
        yield f"{command} {flag.name}", NEEDS_VALUE if flag.takes_value else ACCEPTED
        for choice in flag.choices:
            yield f"{command} {flag.name} {choice}", ACCEPTED
    for name in help_page.subcommands(page):
        yield from uses(rig, f"{command} {name}")


def reaction(rig: ReleaseRig, line: str) -> str:
    # The parser is asked, not the help, since a hidden alias is enough. `--help` keeps anything from running.
    done = rig.run(rig.today, f"{line} --help")
    if done.returncode == 0:
        return ACCEPTED
    return NEEDS_VALUE if NEEDS_VALUE in done.stderr else done.stderr.partition("\n")[0]


def check_usage(rig: ReleaseRig) -> None:
    expected = dict(uses(rig))
    reactions = {line: reaction(rig, line) for line in expected}
    rig.check_none(
        [
            f"aot{line}: {got}, not: {expected[line]}"
            for line, got in reactions.items()
            if got != expected[line]
        ],
        f"all {len(expected)} commands, flags and choices of the old help are accepted",
    )

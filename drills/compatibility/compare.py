"""Says what of an old answer is missing from a new one. Additions are never a loss."""

import json
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

# Programs branch on the values of these fields, so the values are part of the format.
LABELS = frozenset({"event", "kind", "state", "verdict"})
TYPE_NAMES = {
    type(None): "null",
    bool: "a boolean",
    int: "an integer",
    float: "a number",
    str: "a string",
    list: "a list",
    dict: "an object",
}


@dataclass(frozen=True)
class Answer:
    code: int
    """An exit code or an HTTP status."""
    body: Any = None


def json_lines(output: str) -> list[Any]:
    """The values on the lines of `output`, or the one value that it spreads over several."""
    try:
        return [json.loads(output)]
    except ValueError:
        return [json.loads(line) for line in output.splitlines()]


def lost_fields(old: Any, new: Any, path: str = "$") -> list[str]:
    """Compares names and types. An old null shows no type, so anything may take its place."""
    if old is None or (type(old), type(new)) == (float, int):
        return []
    if type(old) is not type(new):
        return [f"{path} was {TYPE_NAMES[type(old)]}, and is {TYPE_NAMES[type(new)]}"]
    losses = []
    if isinstance(old, dict):
        for name, value in old.items():
            if name not in new:
                losses.append(f"{path}.{name} is gone")
            elif name in LABELS and isinstance(value, str):
                losses += changed_values(value, new[name], f"{path}.{name}")
            else:
                losses += lost_fields(value, new[name], f"{path}.{name}")
    elif isinstance(old, list):
        # Rows differ in their fields and may be added, so each old row needs some new row like it.
        for row in old:
            candidates = (lost_fields(row, other, f"{path}[]") for other in new)
            closest = min(candidates, key=len, default=[f"{path} is empty"])
            losses += closest
    return list(dict.fromkeys(losses))


def changed_values(old: Any, new: Any, path: str = "$") -> list[str]:
    """Compares values, and lists in their order."""
    if isinstance(old, dict) and isinstance(new, dict):
        changes = []
        for name, value in old.items():
            place = f"{path}.{name}"
            changes += changed_values(value, new[name], place) if name in new else [f"{place} is gone"]
        return changes
    if isinstance(old, list) and isinstance(new, list):
        if len(old) != len(new):
            return [f"{path} had {len(old)} items, and has {len(new)}"]
        pairs = enumerate(zip(old, new, strict=True))
        return [change for index, (a, b) in pairs for change in changed_values(a, b, f"{path}[{index}]")]
    return [] if type(old) is type(new) and old == new else [f"{path} was {old!r:.60}, and is {new!r:.60}"]


def lost_answers(old: Mapping[str, Answer], new: Mapping[str, Answer]) -> list[str]:
    losses = []
    for question, answer in old.items():
        if question not in new:
            losses.append(f"{question}: has no answer")
        elif new[question].code != answer.code:
            losses.append(f"{question}: the code was {answer.code}, and is {new[question].code}")
        else:
            losses += [f"{question}: {loss}" for loss in lost_fields(answer.body, new[question].body)]
    return losses

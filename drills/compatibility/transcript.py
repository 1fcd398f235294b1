"""Plays one script with each binary, and compares the answers."""

from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from .compare import Answer, json_lines, lost_answers
from .release_rig import ReleaseRig


@dataclass
class Transcript:
    rig: ReleaseRig
    binary: Path
    answers: dict[str, Answer] = field(default_factory=dict)

    def record(self, question: str, answer: Answer, expected: int) -> None:
        # Otherwise a mistake in the script would fail alike in both binaries, and pass for agreement.
        if self.binary == self.rig.old and answer.code != expected:
            raise RuntimeError(f"the old binary answers {question} with {answer.code}, not {expected}")
        self.answers[f"{len(self.answers) + 1}. {question}"] = answer

    def aot(self, line: str, expected: int = 0, passphrase: str = "", **values: object) -> Any:
        """Runs `line` with --json, and returns its first value. `values` holds what differs between runs."""
        done = self.rig.run(self.binary, f"--json {line.format(**values)}", passphrase)
        try:
            printed = json_lines(done.stdout) or None
        except ValueError:
            printed = None  # Some commands print only text.
        self.record(f"aot {line}", Answer(done.returncode, printed), expected)
        return printed[0] if printed else None


def compare_script(rig: ReleaseRig, script: Callable[[Transcript], None], subject: str) -> set[int]:
    """Returns the codes that the old binary gave."""
    old, today = Transcript(rig, rig.old), Transcript(rig, rig.today)
    script(old)
    rig.clear()
    try:
        script(today)
    except (OSError, RuntimeError, ValueError, LookupError, TypeError) as error:
        # A lost field can break the script itself, and the answers so far say which.
        asked = {question: old.answers[question] for question in today.answers}
        losses = [*lost_answers(asked, today.answers), f"the script broke off: {error!r}"]
    else:
        losses = lost_answers(old.answers, today.answers)
    rig.check_none(losses, f"{subject} keep their fields and codes, in {len(old.answers)} answers")
    return {answer.code for answer in old.answers.values()}

"""Reads the pages that `--help` prints."""

import re
from dataclasses import dataclass


@dataclass(frozen=True)
class Flag:
    name: str
    takes_value: bool
    choices: tuple[str, ...] = ()


def section(page: str, title: str) -> str:
    found = re.search(rf"^{title}:\n(.*?)(?=^\S|\Z)", page, re.MULTILINE | re.DOTALL)
    return found[1] if found else ""


def subcommands(page: str) -> list[str]:
    names = re.findall(r"^  (\S+)", section(page, "Commands"), re.MULTILINE)
    return [name for name in names if name != "help"]


def exit_codes(page: str) -> set[int]:
    return set(map(int, re.findall(r"^  (\d+) ", section(page, "Exit codes"), re.MULTILINE)))


def flags(page: str) -> list[Flag]:
    found = []
    for entry in re.split(r"^ {2,6}(?=-\S)", section(page, "Options"), flags=re.MULTILINE)[1:]:
        declaration = re.split(r"  |\n", entry)[0]
        inline = re.search(r"\[possible values: (.*?)\]", entry)
        choices = inline[1].split(", ") if inline else re.findall(r"^ +- ([\w-]+)", entry, re.MULTILINE)
        for name in re.findall(r"(?<!\S)--?\w[\w-]*", declaration):
            found.append(Flag(name, "<" in declaration, tuple(choices)))
    return found

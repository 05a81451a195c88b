"""Writes the manual's page of commands from the programs' own help. Run it after changing a flag."""

from enum import EnumType
from inspect import unwrap
from pathlib import Path
from typing import get_args, get_type_hints

from typer.main import get_command

import streamid.cli
import streamid_sim.cli

PAGE = Path(__file__).parents[1] / "docs/reference/commands.md"
PROGRAMS = {"streamid": get_command(streamid.cli.app), "streamid-sim": get_command(streamid_sim.cli.app)}
_HEAD = """\
# Commands

<!-- Written by tests/command_reference.py. Do not edit. -->

Every command takes `--help`, and `streamid --version` prints the version.

| exit status | meaning |
| --- | --- |
| 0 | The command has done its job. For `identify`, that is so whatever the verdict |
| 2 | The input or the configuration is at fault. The message names the file, and the row or key |
| 75 | The port or the state's folder is in use |
| 1 | Anything else, such as a PMU that `check` finds at fault |
"""


def choices_of(hint):
    if isinstance(hint, EnumType):
        return [member.value for member in hint]
    return [hint] if isinstance(hint, str) else [each for part in get_args(hint) for each in choices_of(part)]


def row(parameter, hint):
    is_flag = parameter.opts[0].startswith("-")
    name = ", ".join(f"`{flag}`" for flag in parameter.opts) if is_flag else parameter.name.upper()
    default = "required" if parameter.required else f"`{parameter.default}`" if parameter.default else ""
    choices = ", ".join(f"`{choice}`" for choice in choices_of(hint))
    meaning = " ".join(filter(None, [parameter.help, choices and f"One of {choices}."]))
    return f"| {name} | {default} | {meaning} |"


def text():
    parts = [_HEAD]
    for program, group in PROGRAMS.items():
        for name, command in group.commands.items():
            hints = get_type_hints(unwrap(command.callback))
            rows = ["| argument | default | meaning |", "| --- | --- | --- |"]
            rows += [row(parameter, hints[parameter.name]) for parameter in command.params]
            parts += [f"## `{program} {name}`\n", f"{command.help}\n", "\n".join(rows) + "\n"]
    return "\n".join(parts)


if __name__ == "__main__":
    PAGE.write_text(text(), encoding="utf-8")

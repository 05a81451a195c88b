"""Splits an OpenDSS script into statements and parameters, and finds the files that it names."""

import re
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

from streamid.errors import InputError

_TOKEN = r""""[^"]*"?|'[^']*'?|\([^)]*\)?|\[[^]]*]?|\{[^}]*}?|[^\s,=]+"""
_PARAMETER = re.compile(rf"[\s,]*(?:({_TOKEN})\s*=\s*)?({_TOKEN})")
_COMMENT = re.compile(r"""("[^"]*"|'[^']*')|(?:!|//).*""")
_CLOSING = {'"': '"', "'": "'", "(": ")", "[": "]", "{": "}"}


class Parameter(NamedTuple):
    name: str
    """In lower case, and perhaps shortened. It is empty if the parameter goes by its position."""
    text: str
    """The value as it is written, with any quotes or brackets."""

    @property
    def value(self) -> str:
        return unquoted(self.text)


def statements(text: str) -> Iterator[tuple[int, str]]:
    """Yield each statement with its row, and without comments."""
    in_block = False
    for row, line in enumerate(text.splitlines(), 1):
        in_block |= line.lstrip().startswith("/*")
        if in_block:
            in_block = "*/" not in line
        elif statement := _COMMENT.sub(lambda found: found[1] or "", line).strip(" \t\x1a"):
            yield row, statement


def first_parameter(text: str) -> tuple[Parameter, str]:
    """Return the first parameter, which is empty if there is none, and the text after it."""
    found = _PARAMETER.match(text)
    if not found:
        return Parameter("", ""), ""
    return Parameter(unquoted(found[1] or "").lower(), found[2]), text[found.end() :]


def parameters(text: str) -> Iterator[Parameter]:
    while (pair := first_parameter(text))[0].text:
        yield pair[0]
        text = pair[1]


def with_full_names(text: str, names: Sequence[str]) -> Iterator[Parameter]:
    """Yield the parameters under their full names, which are among `names`. An unknown name stays as it is.

    As in OpenDSS, a name may be shortened, and a parameter without one is the next after the last.
    """
    place = -1
    for parameter in parameters(text):
        if not parameter.name:
            place += 1
        elif name := in_full(parameter.name, names):
            place = names.index(name)
        else:
            place = len(names)
        yield parameter._replace(name=names[place]) if place < len(names) else parameter


def in_full(word: str, names: Sequence[str]) -> str | None:
    """Return the name that this word is, or else the first that it begins."""
    return word if word in names else next((name for name in names if word and name.startswith(word)), None)


def unquoted(text: str) -> str:
    return text[1:].removesuffix(_CLOSING[text[0]]) if text[:1] in _CLOSING else text


def located(folder: Path, name: str, origin: str) -> Path:
    """Return the file or folder of that name. Scripts come from Windows, where case does not matter.

    The suffix of a script may be left out.
    """
    path = folder
    for part in Path(name.replace("\\", "/")).parts:
        try:
            siblings = [path / part] if (path / part).exists() else sorted(path.iterdir())
        except OSError:
            siblings = []
        wanted = part.lower(), f"{part.lower()}.dss"
        alike = [sibling for sibling in siblings if sibling == path / part or sibling.name.lower() in wanted]
        if not alike:
            raise InputError(f"{origin}: there is no file {name!r}")
        path = alike[0]
    return path

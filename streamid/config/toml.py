"""A TOML file, as editors and word processors save it."""

import re
import tomllib
from contextlib import suppress
from pathlib import Path
from typing import Any

from streamid.errors import InputError
from streamid.textual.text import read_text

_MOST_BYTES, _DEEPEST = 5_000_000, 20
_TEXT = re.compile(r"""\"{3}.*?\"{3}|'{3}.*?'{3}|"(?:[^"\\\n]|\\.)*+"|'[^'\n]*+'|#[^\n]*""", re.DOTALL)
_NESTING = re.compile(r"[\[{]|[]}]|(?:[^\s.,=\[\]{}]*+[ \t]*+\.[ \t]*+)++|[^\s.,=\[\]{}]++")
_HINTS = {
    r"[“”„‘’«»]": 'write straight quotes, as in "north"',
    r'".*\\': "write / in a path, or put it in single quotes",
    r"= *-?\d+,\d": "write a decimal point, not a comma",
}


def read_toml(path: Path) -> dict[str, Any]:
    text = read_text(path, "#", most_bytes=_MOST_BYTES)
    try:
        return _parsed(text, path)
    except tomllib.TOMLDecodeError as error:
        with suppress(tomllib.TOMLDecodeError):  # text copied from a web page has no-break spaces
            return _parsed(text.replace("\xa0", " "), path)
        place = re.search(r"at line (\d+)", str(error))
        line = text.split("\n")[int(place[1]) - 1] if place else ""
        hint = next((f"; {hint}" for pattern, hint in _HINTS.items() if re.search(pattern, line)), "")
        raise InputError(f"{path}: not valid TOML: {error}{hint}") from None


def _parsed(text: str, path: Path) -> dict[str, Any]:
    """The parser's time and stack grow with the depth of tables, and with that of dotted keys."""
    depth, code = 0, _TEXT.sub(lambda found: "_" + "\n" * found[0].count("\n"), text)
    for found in _NESTING.finditer(code):
        depth += (found[0] in "[{") - (found[0] in "]}")
        if depth + found[0].count(".") > _DEEPEST:
            line = code.count("\n", 0, found.start()) + 1
            raise InputError(f"{path}: line {line}: it is nested deeper than the {_DEEPEST} levels allowed")
    try:
        return tomllib.loads(text)
    except tomllib.TOMLDecodeError:
        raise
    except (ValueError, RecursionError) as error:  # such as a number of thousands of digits
        raise InputError(f"{path}: not valid TOML: {str(error).partition(':')[0]}") from None

"""A TOML file, as editors and word processors save it."""

import re
import tomllib
from contextlib import suppress
from pathlib import Path
from typing import Any

from streamid.errors import InputError
from streamid.text import read_text

_HINTS = {
    r"[“”„‘’«»]": 'write straight quotes, as in "north"',
    r'".*\\': "write / in a path, or put it in single quotes",
    r"= *-?\d+,\d": "write a decimal point, not a comma",
}


def read_toml(path: Path) -> dict[str, Any]:
    text = read_text(path, "#")
    try:
        return tomllib.loads(text)
    except tomllib.TOMLDecodeError as error:
        with suppress(tomllib.TOMLDecodeError):  # text copied from a web page has no-break spaces
            return tomllib.loads(text.replace("\xa0", " "))
        place = re.search(r"at line (\d+)", str(error))
        line = text.split("\n")[int(place[1]) - 1] if place else ""
        hint = next((f"; {hint}" for pattern, hint in _HINTS.items() if re.search(pattern, line)), "")
        raise InputError(f"{path}: not valid TOML: {error}{hint}") from None

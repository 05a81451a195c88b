"""The commands of an OpenDSS script that describe its circuit, and no others.

The engine runs whatever it is given, and many commands and properties write files, open an editor or load a
library. So redirects are followed here, and only the definitions of lines, transformers and shunts go on.
"""

import re
from collections.abc import Collection, Iterator, Sequence
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

from streamid.errors import InputError
from streamid.textual.text import read_text

_DESCRIBING = {
    *("circuit", "vsource", "line", "transformer", "capacitor", "reactor", "swtcontrol"),
    *("linecode", "linegeometry", "linespacing", "wiredata", "cndata", "tsdata", "xfmrcode"),
}
_NAMED_BY_OTHERS = {"loadshape", "spectrum"}
"""A source may name one, so it has to exist, and may be empty."""
_NOT_MODELLED = {"autotrans", "upfc", "gicline", "gictransformer", "vsconverter"}
_ON_AN_OBJECT = {"new", "edit", "batchedit", "select", "open", "close", "enable", "disable"}
_PLACING = {"buscoords", "latlongcoords"}
_OPTIONS = re.compile(r"\b(?:defaultb\w*|basef\w*|earth\w*)\s*=\s*[\"']?[\w.]+[\"']?", re.I)
_VALUE = r"""(?:"([^"]*)"|'([^']*)'|\(([^)]*)\)|\[([^]]*)]|\{([^}]*)}|([^\s,=]+))"""
_FIRST = re.compile(rf"[\s,]*(?:(?:object|file|element)\s*=\s*)?{_VALUE}", re.I)
_COMMENT = re.compile(r"""("[^"]*"|'[^']*')|(?:!|//).*""")
_REGULATED = re.compile(rf"\btr\w*\s*=\s*{_VALUE}", re.I)
_DEEPEST = 50


class Command(NamedTuple):
    text: str
    origin: str
    """The file and the row."""


class Script:
    def __init__(
        self,
        verbs: Sequence[str],
        classes: Collection[str],
        names: Collection[str],
        also: Collection[str] = (),
    ) -> None:
        """`verbs` and `classes` are the engine's, in lower case. `names` may show a file's code page.

        Objects of the classes in `also` go on too.
        """
        self._kept = {*_DESCRIBING, *also}
        self._verbs, self._classes, self._names = verbs, {"circuit", *classes}, names
        self._kind = self._name = ""
        self.regulated: set[str] = set()
        """The transformers that a control acts on."""
        self.not_modelled: dict[str, str] = {}
        """Elements in series that a circuit cannot hold, each with its origin."""
        self.loads: list[Command] = []
        """Unless they go on with the rest. They are only a guide, so one that fails need stop nothing."""
        self.coordinates: list[Path] = []
        """The files that place the buses."""

    def commands(self, path: Path, within: tuple[Path, ...] = ()) -> Iterator[Command]:
        folder = path.parent
        for row, text in _statements(read_text(path, "!", self._names)):
            origin = f"{path}: row {row}"
            verb, rest = self._split(text, origin)
            if verb in _PLACING:
                with suppress(InputError):
                    self.coordinates.append(_located(folder, _first(rest)[0], origin))
            if verb not in ("redirect", "compile", "cd"):
                yield from (Command(safe, origin) for safe in self._safe(verb, rest, origin))
                continue
            target, chain = _located(folder, _first(rest)[0], origin), (*within, path.resolve())
            if verb != "cd":
                if target.resolve() in chain or len(chain) > _DEEPEST:
                    raise InputError(f"{origin}: the redirect to {target.name!r} leads in a circle")
                yield from self.commands(target, chain)
            folder = {"cd": target, "compile": target.parent}.get(verb, folder)

    def _split(self, text: str, origin: str) -> tuple[str, str]:
        """The verb in full, which a script may shorten or leave out, and what follows it."""
        if text.startswith("~"):
            return "more", text[1:]
        word, rest = _first(text)
        if rest.lstrip().startswith("="):
            target, _, name = word.rpartition(".")
            return ("edit", f'"{target}" {name}{rest}') if target else ("more", text)
        word = word.lower()
        verb = word if word in self._verbs else next((v for v in self._verbs if v.startswith(word)), None)
        if not (word and verb):
            raise InputError(f"{origin}: {word[:60]!r} is no command of OpenDSS")
        return "more" if verb == "m" else verb, rest

    def _safe(self, verb: str, rest: str, origin: str) -> Iterator[str]:
        if verb == "set":
            yield from (f"set {option}" for option in _OPTIONS.findall(rest))
        elif verb in ("var", "clear"):
            self.loads *= verb != "clear"
            yield f"{verb} {rest}"
        elif verb == "more":
            yield from self._on_object("edit", rest, origin)
        elif verb in _ON_AN_OBJECT:
            target, rest = _first(rest)
            kind, dot, name = target.lower().partition(".")
            self._kind, self._name = (kind, name) if dot else (self._kind, kind)
            if self._kind not in self._classes:
                raise InputError(f"{origin}: {target[:60]!r} is of no class that OpenDSS has")
            yield from self._on_object(verb, rest, origin)

    def _on_object(self, verb: str, rest: str, origin: str) -> Iterator[str]:
        kind, name = self._kind, self._name.replace('"', "")
        if kind == "circuit" and verb != "new":
            kind, name = "vsource", "source"
        if kind == "regcontrol":
            self.regulated |= {"".join(value).lower() for value in _REGULATED.findall(rest)}
        if kind in self._kept:
            yield f'{verb} "{kind}.{name}" {rest}'
        elif kind == "load":
            self.loads.append(Command(f'{verb} "{kind}.{name}" {rest}', origin))
        elif kind in _NAMED_BY_OTHERS and verb == "new":
            yield f'new "{kind}.{name}"'
        elif kind in _NOT_MODELLED and verb == "new":
            self.not_modelled[f"{kind}.{name}"] = origin
        elif verb == "disable":
            self.not_modelled.pop(f"{kind}.{name}", None)


def _statements(text: str) -> Iterator[tuple[int, str]]:
    """Each with its row, and without comments."""
    in_block = False
    for row, line in enumerate(text.splitlines(), 1):
        in_block |= line.lstrip().startswith("/*")
        if in_block:
            in_block = "*/" not in line
        elif statement := _COMMENT.sub(lambda found: found[1] or "", line).strip(" \t\x1a"):
            yield row, statement


def _first(text: str) -> tuple[str, str]:
    """The first value, without its quotes, and the rest."""
    found = _FIRST.match(text)
    return ("".join(filter(None, found.groups())), text[found.end() :]) if found else ("", text)


def _located(folder: Path, name: str, origin: str) -> Path:
    """Scripts are written on Windows, where case does not matter, and may leave out the suffix."""
    path = folder
    for part in Path(name.replace("\\", "/")).parts:
        if (path / part).exists():
            path /= part
            continue
        siblings = sorted(path.iterdir()) if path.is_dir() else []
        if not (
            alike := [own for own in siblings if own.name.lower() in (part.lower(), f"{part.lower()}.dss")]
        ):
            raise InputError(f"{origin}: there is no file {name!r}")
        path = alike[0]
    return path

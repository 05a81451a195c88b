"""Runs an OpenDSS script, less what writes, starts or shows something, and less any long study.

The engine does whatever it is told, and many commands and properties write files, open an editor or load a
library. So redirects are followed here, and each statement is looked at before it goes on.
"""

import logging
import os
import re
from collections.abc import Callable, Collection
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

from streamid.errors import InputError, listing
from streamid.extras import keeping_the_folder, load_opendss
from streamid.records.opendss.syntax import (
    first_parameter,
    in_full,
    located,
    parameters,
    statements,
    unquoted,
    with_full_names,
)
from streamid.textual.text import read_text

log = logging.getLogger(__name__)

_ON_AN_OBJECT = {"new", "edit", "batchedit", "select", "open", "close", "enable", "disable"}
_ON_THE_CIRCUIT = {
    *("calcvoltagebases", "setkvbase", "setloadandgenkv", "allocateloads", "makeposseq", "reduce"),
    *("reconductor", "remove", "makebuslist", "reprocessbuses", "buildy", "init", "reset"),
}
"""The other commands that can change the circuit. All that are named nowhere here only report or study it."""
_CHANGING_BY_A_FILE = {"rephase", "distribute", "estimate"}
"""The commands that change the circuit but also write a file. They are passed over with a warning."""
_UNSAFE_OPTIONS = {
    *("mode", "number", "harmonics", "editor", "dssvisualizationtool", "registryupdate", "casename"),
    *("tracecontrol", "demandinterval", "diverbose", "log", "recorder", "querylog", "sampleenergymeters"),
    *("overloadreport", "voltexceptionreport", "showexport", "showreports", "concatenatereports"),
    *("activeactor", "actorprogress", "cpu", "parallel"),
}
_UNSAFE_PROPERTIES = {"debugtrace", "usermodel", "shaftmodel", "dynadll", "memorymapping"}
_WITH_UNSAFE_ACTIONS = {"loadshape", "tshape", "priceshape", "monitor", "energymeter"}
_DESCRIBING = {
    *("circuit", "vsource", "line", "transformer", "autotrans", "capacitor", "reactor", "swtcontrol"),
    *("linecode", "linegeometry", "linespacing", "wiredata", "cndata", "tsdata", "xfmrcode"),
}
"""A statement on an object of these classes must succeed. The circuit can do without any other."""
_OF_STUDIES = {"loadshape", "tshape", "priceshape", "growthshape", "spectrum", "xycurve", "monitor", "sensor"}
"""A snapshot seldom needs these, and their files are often left behind. So their failures get no warning."""
_FILE = re.compile(r"""(file\s*=\s*)("[^"]*"|'[^']*'|\([^)]*\)|\[[^]]*]|[^\s,)\]}"']+)""", re.I)
_VARIABLE = re.compile(r"^@[^.^]*")
_DEEPEST, _MOST_FILES, _MOST_SOLVES = 50, 10_000, 10


def new_engine(origin: str) -> Any:
    """Return an engine that shares nothing with any other."""
    with keeping_the_folder():
        return load_opendss(origin).NewContext()


class Script:
    """An engine that holds the circuit of a master file."""

    def __init__(
        self,
        path: Path,
        names: Collection[str] = (),
        *,
        solves: bool = True,
        progress: Callable[[str], None] = lambda origin: None,
    ) -> None:
        """Run the file. `names` may show its code page. Without `solves`, its `Solve` is left out."""
        self.engine = engine = new_engine(str(path))
        self.coordinates: list[Path] = []
        """The files that place the buses."""
        self._names, self._progress, self._solves_left = names, progress, _MOST_SOLVES * solves
        executive = engine.Executive
        self._verbs = [executive.Command(k + 1).lower() for k in range(executive.NumCommands())]
        self._options = [executive.Option(k + 1).lower() for k in range(executive.NumOptions())]
        self._classes = {"circuit", *(name.lower() for name in engine.Basic.Classes())}
        self._variables, self._passed_over, self._files = dict[str, str](), list[str](), 0
        self._folder, self._has_edited_a_line = path.parent, False
        self._run(path, ())
        if self._passed_over:
            log.warning("passing over statements that cannot be carried out: %s", listing(self._passed_over))
        if not engine.Basic.NumCircuits():
            raise InputError(f"{path}: it defines no circuit; give the master file, which has 'New Circuit'")
        if self._has_edited_a_line:
            self._refresh_lines()

    def _refresh_lines(self) -> None:
        """Have each line's impedance worked out anew, so that every edit counts.

        The engine keeps the impedance of a line with a geometry until the frequency changes, even if the
        line's length has been edited since.
        """
        solution = self.engine.Solution
        hertz = solution.Frequency()
        solution.Frequency(hertz + 1)
        with suppress(Exception):  # the next build says what is wrong
            solution.BuildYMatrix(2, True)
        solution.Frequency(hertz)

    def _run(self, path: Path, within: tuple[str, ...]) -> None:
        if path.exists() and not path.is_file():
            raise InputError(f"{path}: it is not a plain file")
        self._folder, chain = path.parent, (*within, os.path.realpath(path))
        for row, text in statements(read_text(path, "!", self._names)):
            self._progress(origin := f"{path}: row {row}")
            verb, rest = self._split(text, origin)
            if verb not in ("redirect", "compile"):
                self._carry_out(verb, rest, origin)
                continue
            target, folder, self._files = self._file(rest, origin), self._folder, self._files + 1
            if os.path.realpath(target) in chain or len(chain) > _DEEPEST:
                raise InputError(f"{origin}: the redirect to {target.name!r} leads in a circle")
            if self._files > _MOST_FILES:
                raise InputError(f"{origin}: the script has redirected more than {_MOST_FILES} times")
            self._run(target, chain)
            self._folder = target.parent if verb == "compile" else folder

    def _split(self, text: str, origin: str) -> tuple[str, str]:
        """Return the verb in full, which a script may shorten or leave out, and what follows it."""
        if text.startswith("~"):
            return "more", text[1:]
        first, rest = first_parameter(text)
        if first.name:
            target, _, name = self._expanded(first.name).rpartition(".")
            return ("edit", f'"{target}" {name}={first.text}{rest}') if target else ("more", text)
        if not (verb := in_full(first.value.lower(), self._verbs)):
            raise InputError(f"{origin}: {first.value.lower()[:60]!r} is no command of OpenDSS")
        return {"m": "more", "clearall": "clear", "solveall": "solve"}.get(verb, verb), rest

    def _carry_out(self, verb: str, rest: str, origin: str) -> None:
        if verb in _ON_AN_OBJECT or verb == "more":
            self._on_object(verb, rest, origin)
        elif verb in ("set", "solve"):
            self._set(rest, origin)
            if verb == "solve" and self._solves_left > 0:
                self._solves_left -= 1
                with suppress(InputError):  # the last solve says what is wrong
                    self._send("solve", origin)
        elif verb in ("var", "clear"):
            self._variables |= {variable.name: variable.value for variable in parameters(rest)}
            self._send(f"{verb} {rest}", origin)
        elif verb == "cd":
            self._folder = self._file(rest, origin)
        elif verb in ("buscoords", "latlongcoords"):
            with suppress(InputError):
                self.coordinates.append(self._file(rest, origin))
        elif verb in _ON_THE_CIRCUIT:
            self._try(f"{verb} {rest}", origin)
        elif verb in _CHANGING_BY_A_FILE:
            self._passed_over.append(f"{origin} ({verb} writes a file)")

    def _set(self, rest: str, origin: str) -> None:
        for option in with_full_names(rest, self._options):
            if option.name == "datapath":
                with suppress(InputError):  # it is often a folder for reports, on the author's machine
                    self._folder = self._file(option.text, origin)
            elif option.name not in self._options:
                self._passed_over.append(f"{origin} (no option is called {option.name[:60]!r})")
            elif option.name not in _UNSAFE_OPTIONS:
                self._try(f"set {option.name}={option.text}", origin)

    def _on_object(self, verb: str, rest: str, origin: str) -> None:
        kind, command = "", verb
        if verb != "more":
            target, rest = first_parameter(rest)
            kind, dot, name = self._expanded(target.value).lower().replace('"', "").partition(".")
            kind, name = (kind, name) if dot else (self._active_class(), kind)
            if kind not in self._classes:
                raise InputError(f"{origin}: {target.value[:60]!r} is of no class that OpenDSS has")
            kind, name = ("vsource", "source") if kind == "circuit" and verb != "new" else (kind, name)
            command = f'{verb} "{kind}.{name}"'
        kind = kind or self._active_class()
        self._has_edited_a_line |= kind == "line" and verb != "new"
        if kind in _DESCRIBING:
            self._send(f"{command} {rest}", origin)
            return
        if verb in ("new", "edit", "batchedit", "more"):
            rest = _FILE.sub(lambda found: self._with_path(found, origin), _safe(kind, rest))
        if not self._try(f"{command} {rest}", origin, is_quiet=kind in _OF_STUDIES) and verb in (
            "new",
            "more",
        ):
            # An element that is half defined may keep the circuit from being solved.
            with suppress(InputError):
                self._send("more enabled=no", origin)

    def _active_class(self) -> str:
        return (
            str(self.engine.ActiveClass.ActiveClassName()).lower()
            if self.engine.Basic.NumCircuits()
            else "line"
        )

    def _expanded(self, word: str) -> str:
        """Return the word with the value of the variable that it begins with, if it does."""
        return _VARIABLE.sub(lambda found: self._variables.get(found[0].lower(), found[0]), word)

    def _file(self, text: str, origin: str) -> Path:
        return located(self._folder, self._expanded(first_parameter(text)[0].value), origin)

    def _with_path(self, found: re.Match[str], origin: str) -> str:
        """Return a `file=` with the path at which the engine will find that file, or with one that fails."""
        with suppress(InputError):
            path = self._file(found[2], origin)
            if path.is_file() and not {*str(path)} & {*"\"'()[]{}"}:
                return f'{found[1]}"{path}"'
        return f"{found[1]}{os.devnull}/missing"

    def _send(self, text: str, origin: str) -> None:
        try:
            self.engine.Text.Command(text)
        except Exception as error:  # the engine's own, or of a text that it cannot encode
            raise InputError(f"{origin}: {said(error)}") from None

    def _try(self, text: str, origin: str, *, is_quiet: bool = False) -> bool:
        """Send a statement that the circuit can do without, and return whether it has succeeded."""
        try:
            self._send(text, origin)
        except InputError as error:
            self._passed_over += [f"{origin} ({str(error).removeprefix(f'{origin}: ')[:100]})"] * (
                not is_quiet
            )
            return False
        return True


def said(error: Exception) -> str:
    """Return the engine's message on one short line."""
    return " ".join(str(error).split())[:300]


def _safe(kind: str, text: str) -> str:
    """Return these properties of an object, less those that write a file or load a library."""
    names = _property_names(kind)
    if kind not in _WITH_UNSAFE_ACTIONS and _UNSAFE_PROPERTIES.isdisjoint(names):
        return text
    kept = []
    for name, value in with_full_names(text, names):
        is_normalising = kind == "loadshape" and unquoted(value).lower().startswith("n")
        is_writing = name == "action" and kind in _WITH_UNSAFE_ACTIONS and not is_normalising
        if name in names and name not in _UNSAFE_PROPERTIES and not is_writing:
            kept.append(f"{name}={value}")
    return " ".join(kept)


@cache
def _property_names(kind: str) -> list[str]:
    """Return the properties of a class in their order. Only an object can tell them."""
    engine = _spare_engine()
    with suppress(Exception):  # a control complains that it controls nothing, and is made all the same
        engine.Text.Command(f"new {kind}.example")
    return [name.lower() for name in engine.Element.AllPropertyNames()]


@cache
def _spare_engine() -> Any:
    engine = new_engine("records")
    engine.Text.Command("new circuit.example")
    return engine

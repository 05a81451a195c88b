"""Works out the few statements of MATLAB that a MATPOWER case may have, and refuses any other.

They are assignments, to a variable, to a field of the case or to some of a table's rows and columns. Their
values are numbers, tables, lists of texts, arithmetic and the usual functions. Nothing is ever run.
"""

import operator
import re
from collections.abc import Callable, Collection
from contextlib import suppress
from typing import Any

import numpy as np

from streamid.arrays import Floats, Integers

_TEXT = r"""'(?:[^'\n]|'')*+'|"(?:[^"\n]|"")*+\""""
_COMMENT = re.compile(rf"({_TEXT})|^[ \t]*[%#]\{{[ \t]*$.*?^[ \t]*[%#]\}}[ \t]*$|[%#][^\n]*", re.M | re.S)
_SPACE = re.compile(r"(?:[ \t]|\.\.\.[^\n]*\n)*+")
_NUMBER = r"(?:\d+(?:\.(?![*/^.])\d*)?|\.\d+)(?:[eEdD][-+]?\d+)?"
_NAME = r"[A-Za-z]\w*(?:\.[A-Za-z]\w*)*"
_TOKEN = re.compile(rf"{_NUMBER}|{_NAME}|{_TEXT}|[-+*/]=|\.[*/^]|.|\Z", re.S)
_PLAIN_ROW = re.compile(r"[-+\d.eE \t,]++(?=[;\n\]])")
_FUNCTIONS = {name: getattr(np, name) for name in ("sqrt", "abs", "exp", "log", "sin", "cos", "tan")} | {
    f"a{name}": getattr(np, f"arc{name}") for name in ("sin", "cos", "tan")
}
_OPERATORS = {
    "+": operator.add,
    "-": operator.sub,
    "*": operator.mul,
    "/": operator.truediv,
    "^": operator.pow,
}
_BUS = "BUS_I BUS_TYPE PD QD GS BS BUS_AREA VM VA BASE_KV ZONE VMAX VMIN LAM_P LAM_Q MU_VMAX MU_VMIN"
_BRANCH = "F_BUS T_BUS BR_R BR_X BR_B RATE_A RATE_B RATE_C TAP SHIFT BR_STATUS"
_GEN = "GEN_BUS PG QG QMAX QMIN VG MBASE GEN_STATUS PMAX PMIN"
_INDICES = {
    "idx_bus": [*enumerate(["PQ", "PV", "REF", "NONE"], 1), *enumerate(_BUS.split(), 1)],
    "idx_brch": list(enumerate(_BRANCH.split(), 1)),
    "idx_gen": list(enumerate(_GEN.split(), 1)),
}
"""What each of MATPOWER's functions returns, as far as a case needs it."""
_MOST_VALUES = 10_000_000


class NotUnderstoodError(Exception):
    """With the row of the file, and why."""


def fields_of(text: str, wanted: Collection[str]) -> dict[str, Any]:
    """Those fields of the case, as its function leaves them. Raises NotUnderstoodError."""
    # Comments give way to their line breaks, so that rows keep their numbers.
    reader = _Reader(_COMMENT.sub(lambda found: found[1] or "\n" * found[0].count("\n"), text), wanted)
    try:
        with np.errstate(all="ignore"):
            return reader.fields()
    except RecursionError:
        raise reader.fault("its brackets are nested too deeply") from None


class _Reader:
    def __init__(self, code: str, wanted: Collection[str]) -> None:
        self._code, self._wanted, self._case = code, wanted, ""
        self._values: dict[str, Any] = {
            "pi": np.pi,
            "Inf": np.inf,
            "inf": np.inf,
            "NaN": np.nan,
            "nan": np.nan,
        }
        self._values |= {name: float(k) for own in _INDICES.values() for k, name in own}
        self._token, self._start, self._end, self._is_spaced = "", 0, 0, False
        self._statement_start, self._in_table = 0, False
        self._next()

    def fields(self) -> dict[str, Any]:
        has_ended = False
        while self._token and not has_ended:
            self._statement_start = self._start
            if self._token in ("end", "endfunction", "return"):
                has_ended = True
            elif self._token == "function" and not self._case:
                self._header()
            elif self._token not in ",;\n":
                self._statement()
            if self._token not in ",;\n" and not has_ended:
                raise self.fault()
            self._next()
        named = ((key, f"{self._case}.{key}") for key in self._wanted)
        return {key: self._values[name] for key, name in named if name in self._values}

    def fault(self, why: str = "") -> NotUnderstoodError:
        """At the present token if it says why, and else at the statement."""
        place = self._start if why else self._statement_start
        statement = self._code[place:].partition("\n")[0].strip()[:60]
        why = why or f"the case has code that is not understood, {statement!r}; write it out with savecase"
        return NotUnderstoodError(f"row {self._code.count(chr(10), 0, place) + 1}: {why}")

    def _next(self) -> str:
        """Returns the token that it leaves."""
        left, space = self._token, _SPACE.match(self._code, self._end)
        assert space
        found = _TOKEN.match(self._code, space.end())
        assert found
        self._token, (self._start, self._end), self._is_spaced = found[0], found.span(), bool(space[0])
        return left

    def _take(self, *tokens: str) -> str | None:
        return self._next() if self._token in tokens else None

    def _expect(self, token: str) -> None:
        if not self._take(token):
            raise self.fault()

    def _header(self) -> None:
        found = re.compile(r"function\s*\[?\s*(\w+)\s*\]?\s*=[^\n;]*").match(self._code, self._start)
        if not found:
            raise self.fault("not a MATPOWER case of version 2, since it does not return one mpc")
        self._case, self._end = found[1], found.end()
        self._next()

    def _statement(self) -> None:
        if self._take("define_constants"):  # they are known anyway
            return
        if self._take("["):
            self._indices()
        elif re.fullmatch(_NAME, self._token):
            self._assignment(self._next())

    def _indices(self) -> None:
        names = []
        while not self._take("]"):
            if not re.fullmatch(rf"{_NAME}|[,~]", self._token):
                raise self.fault()
            names += [name] if (name := self._next()) != "," else []
        self._expect("=")
        if (function := self._next()) not in (*_INDICES, "idx_cost"):
            raise self.fault()
        for name in names:
            self._values.pop(name, None)
        self._values |= {
            name: float(k) for name, (k, _) in zip(names, _INDICES.get(function, ()), strict=False)
        }

    def _assignment(self, name: str) -> None:
        structure, _, field = name.partition(".")
        self._case = self._case or (structure if field else "")
        if name == self._case or (
            structure == self._case and field.partition(".")[0] in self._wanted and "." in field
        ):
            raise self.fault()
        if structure == self._case and field not in self._wanted:
            self._values.pop(name, None)
            self._pass_over()
            return
        places = self._places(name) if self._take("(") else None
        if not (sign := self._take("=", "+=", "-=", "*=", "/=")):
            raise self.fault()
        value = self._texts() if self._take("{") else self._text() or self._sum()
        if sign != "=":
            old = self._table(name)
            value = self._applied(sign[0], old[places] if places else old, value)
        if not places:
            self._values[name] = value
        elif np.size(value) == 1 or np.shape(value) == self._table(name)[places].shape:
            self._values[name] = self._table(name).copy()
            self._values[name][places] = value
        else:
            raise self.fault()

    def _pass_over(self) -> None:
        """The rest of an assignment to a field that is not needed."""
        depth, has_value = 0, False
        while self._token and (depth or self._token not in ",;\n"):
            depth += (self._token in "([{") - (self._token in ")]}")
            has_value |= self._next() == "="
        if depth or not has_value:
            raise self.fault()

    def _text(self) -> list[str]:
        if len(self._token) < 2 or self._token[0] not in "'\"":
            return []
        text = self._next()
        return [text[1:-1].replace(2 * text[0], text[0])]

    def _texts(self) -> list[str]:
        texts = []
        while not self._take("}"):
            if text := self._text():
                texts += text
            elif not self._take(",", ";", "\n"):
                raise self.fault()
        return texts

    def _table(self, name: str) -> Floats:
        if isinstance(value := self._values.get(name, []), list):
            raise self.fault()
        return np.atleast_2d(np.asarray(value, dtype=np.float64))

    def _places(self, name: str) -> tuple[Integers, ...]:
        """The rows and the columns between round brackets."""
        was_in_table, self._in_table, chosen = self._in_table, False, []
        for size, after in zip(self._table(name).shape, ",)", strict=True):
            self._values["end"] = float(size)
            numbers = np.arange(1.0, size + 1) if self._take(":") else np.ravel(self._range())
            if not np.isin(numbers, np.arange(1, size + 1)).all():
                raise self.fault()
            chosen.append(numbers.astype(np.int64) - 1)
            self._expect(after)
        self._in_table = was_in_table
        if len(chosen[0]) * len(chosen[1]) > _MOST_VALUES:
            raise self.fault()
        return np.ix_(*chosen)

    def _range(self) -> Any:
        first = self._sum()
        if not self._take(":"):
            return first
        if np.size(last := self._sum()) != 1 or np.size(first) != 1 or not abs(last - first) < _MOST_VALUES:
            raise self.fault()
        return np.arange(np.asarray(first).item(), np.asarray(last).item() + 0.5)[None]

    def _sum(self) -> Any:
        value = self._product()
        while self._token in ("+", "-") and not self._starts_an_element:
            value = self._applied(self._next(), value, self._product())
        return value

    @property
    def _starts_an_element(self) -> bool:
        """In a table, "1 -2" is two numbers."""
        return self._in_table and self._is_spaced and self._code[self._end : self._end + 1] not in " \t"

    def _product(self) -> Any:
        value = self._signed(self._power)
        while sign := self._take("*", "/", ".*", "./"):
            value = self._applied(sign, value, self._signed(self._power))
        return value

    def _signed(self, rest: Callable[[], Any]) -> Any:
        sign = self._take("+", "-")
        return (-1 if sign == "-" else 1) * self._signed(rest) if sign else rest()

    def _power(self) -> Any:
        value = self._operand()
        while sign := self._take("^", ".^"):
            value = self._applied(sign, value, self._signed(self._operand))
        return value

    def _applied(self, sign: str, left: Any, right: Any) -> Any:
        """Element by element. What MATLAB would take for an operation on matrices is refused."""
        if isinstance(right, list):
            raise self.fault()
        is_left, is_right = np.size(left) > 1, np.size(right) > 1
        is_of_matrices = {"*": is_left and is_right, "/": is_right, "^": is_left or is_right}.get(sign)
        if is_of_matrices or (is_left and is_right and np.shape(left) != np.shape(right)):
            raise self.fault()
        return _OPERATORS[sign[-1]](np.asarray(left), np.asarray(right))

    def _operand(self) -> Any:
        if self._take("["):
            return self._rows()
        if self._token == "(":
            return self._bracketed()
        if re.fullmatch(_NUMBER, self._token):
            return float(self._next().lower().replace("d", "e"))
        if self._token not in self._values and self._token not in _FUNCTIONS:
            raise self.fault(f"expected plain numbers, but found {self._token!r}" * self._in_table)
        if (name := self._next()) not in self._values:
            return _FUNCTIONS[name](self._bracketed())
        if self._token == "(" and not (self._in_table and self._is_spaced):
            self._next()
            return self._table(name)[self._places(name)]
        return self._table(name)

    def _bracketed(self) -> Any:
        self._expect("(")
        was_in_table, self._in_table = self._in_table, False
        value, self._in_table = self._sum(), was_in_table
        self._expect(")")
        return value

    def _rows(self) -> Floats:
        was_in_table, self._in_table = self._in_table, True
        rows: list[list[float]] = []
        while self._token != "]":
            if not self._take(";", "\n"):
                rows.append(self._row())
                if len(rows[-1]) != len(rows[0]) or len(rows) * len(rows[0]) > _MOST_VALUES:
                    raise self.fault(f"{len(rows[-1])} numbers, after {len(rows[0])}")
        self._in_table = was_in_table
        self._next()
        return np.array(rows, dtype=np.float64).reshape(len(rows), len(rows[0]) if rows else 0)

    def _row(self) -> list[float]:
        if plain := _PLAIN_ROW.match(self._code, self._start):
            with suppress(ValueError):
                row, self._end = list(map(float, plain[0].replace(",", " ").split())), plain.end()
                self._next()
                return row
        row = []
        while self._token not in (";", "\n", "]"):
            if not self._take(","):
                value = np.atleast_2d(self._range())
                if len(value) != 1 or len(row) > _MOST_VALUES:
                    raise self.fault()
                row += value[0].tolist()
        return row

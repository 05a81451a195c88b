"""How the kernels are compiled, and where the machine code is kept."""

import os
import stat
import tempfile
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
from numba.core.caching import FunctionCache

F = TypeVar("F", bound=Callable[..., Any])

# "contract" allows fused multiply-adds, and none of the other liberties that would lose NaN.
_OPTIONS = {"nogil": True, "fastmath": {"contract"}}


def kernel(function: F) -> F:
    """Compile on first use, release the GIL, and keep the machine code where a folder is writable.

    Numba tries NUMBA_CACHE_DIR, the package and the user's cache. A service may have none of them.
    """
    dispatcher = numba.njit(**_OPTIONS)(function)
    try:
        dispatcher._cache = _Cache(function)
    except RuntimeError:
        with suppress(RuntimeError, OSError):
            numba.config.CACHE_DIR = _private_folder()
            dispatcher._cache = _Cache(function)
    return cast(F, dispatcher)


class _Cache(FunctionCache):  # type: ignore[misc]
    """What `cache=True` installs, but a full disk or a damaged file only costs a compilation."""

    def load_overload(self, signature: object, context: object) -> object:
        try:
            return super().load_overload(signature, context)
        except Exception:  # unpickling can raise anything
            with suppress(OSError):
                self.flush()
            return None

    def save_overload(self, signature: object, compiled: object) -> None:
        with suppress(Exception):
            super().save_overload(signature, compiled)


def inlined(function: F) -> F:
    """For a small function in a kernel's innermost loop."""
    return cast(F, numba.njit(inline="always")(function))


def _private_folder() -> str:
    """Among the temporary files. What it holds is run, so it must be this user's alone."""
    folder = Path(tempfile.gettempdir(), f"streamid-kernels-{os.getuid()}")
    folder.mkdir(mode=0o700, exist_ok=True)
    found = folder.lstat()
    if not stat.S_ISDIR(found.st_mode) or found.st_uid != os.getuid() or found.st_mode & 0o077:
        raise PermissionError(folder)
    return str(folder)

"""How the kernels are compiled, and where the machine code is kept."""

import os
import stat
import tempfile
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any, TypeVar, cast

import numba

F = TypeVar("F", bound=Callable[..., Any])

# "contract" allows fused multiply-adds, and none of the other liberties that would lose NaN.
_OPTIONS = {"nogil": True, "fastmath": {"contract"}}


def kernel(function: F) -> F:
    """Compile on first use, release the GIL, and keep the machine code where a folder is writable.

    Numba tries NUMBA_CACHE_DIR, the package and the user's cache. A service may have none of them.
    """
    try:
        dispatcher = numba.njit(cache=True, **_OPTIONS)(function)
    except RuntimeError:
        try:
            numba.config.CACHE_DIR = _private_folder()
            dispatcher = numba.njit(cache=True, **_OPTIONS)(function)
        except (RuntimeError, OSError):
            return cast(F, numba.njit(**_OPTIONS)(function))
    with suppress(AttributeError):
        _forgive(dispatcher._cache)
    return cast(F, dispatcher)


def _forgive(cache: Any) -> None:
    """So that a full disk or a damaged file only costs a compilation.

    These are private parts of Numba. If they change, the cache still works, and is only less forgiving.
    """
    load, save, flush = cache.load_overload, cache.save_overload, cache.flush

    def load_overload(*arguments: object, **options: object) -> object:
        try:
            return load(*arguments, **options)
        except Exception:  # unpickling can raise anything
            with suppress(OSError):
                flush()
            return None

    def save_overload(*arguments: object, **options: object) -> None:
        with suppress(Exception):
            save(*arguments, **options)

    cache.load_overload, cache.save_overload = load_overload, save_overload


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

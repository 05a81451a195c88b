"""Makes the process give memory that is no longer in use back to the system."""

import ctypes
import gc

_LARGE = 300
"""Nodes. With fewer there is little to give back, and taking it again would cost time."""
_M_MMAP_THRESHOLD, _BYTES = -3, 8_000_000


def trim(nodes: int) -> None:
    """glibc would keep freed arrays of up to 32 MB, though larger ones cannot use that room."""
    if nodes >= _LARGE:
        gc.collect()
        if hasattr(libc := ctypes.CDLL(None), "malloc_trim"):
            libc.mallopt(_M_MMAP_THRESHOLD, _BYTES)
            libc.malloc_trim(0)

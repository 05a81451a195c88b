"""Text files, as editors and spreadsheets save them."""

import codecs
from pathlib import Path

from streamid.errors import InputError


def encoding_of(head: bytes) -> str:
    """The encoding that a file's first bytes declare; UTF-8 where they declare none."""
    # UTF-32's little-endian mark begins with UTF-16's, so it goes first.
    if head.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        return "utf-32"
    if head.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return "utf-16"
    return "utf-8-sig"


def unreadable(path: Path, error: Exception) -> InputError:
    """Why a file could not be opened, unpacked or decoded, in the user's terms."""
    if isinstance(error, UnicodeError):
        return InputError(f"{path}: not UTF-8 text, and a code page cannot be guessed; save it as UTF-8")
    return InputError(f"{path}: cannot be read: {getattr(error, 'strerror', None) or error}")

"""Users' text: files as editors and spreadsheets save them, and names that must stay text."""

import codecs
import logging
import re
import unicodedata
from collections.abc import Collection
from pathlib import Path
from urllib.parse import quote

from streamid.errors import InputError

log = logging.getLogger(__name__)

_CODE_PAGES = [
    f"cp{page}" for page in (1252, 1250, 1251, 1253, 1254, 1255, 1256, 1257, 874, 932, 936, 949, 950)
]
_UTF_8_LETTER = re.compile(rb"[\xc2-\xdf][\x80-\xbf]|[\xe0-\xef][\x80-\xbf]{2}")
_WESTERN = re.compile(r"[À-ÖØ-öø-ÿŒœŠšŽžµ°±²·×§©®€£«»“”„‘’–—…\xa0]{1,2}")
# In the double-byte code pages, no second byte is below 0x40.
_BEFORE_COMMENT = rb"""(?m)^((?:[^"'#\r\n]|"[^"\r\n]*"|'[^'\r\n]*')*+)#[^\r\n]*"""
_MOST_BYTES = 200_000_000
_CONTROLS = r"\x00-\x1f\x7f-\x9f"


def encoding_of(head: bytes) -> str:
    """The Unicode encoding that a file's first bytes show; UTF-8 where they show none."""
    # UTF-32's little-endian mark begins with UTF-16's, so it goes first.
    if head.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        return "utf-32"
    if head.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return "utf-16"
    for encoding, high_bytes in (("utf-16-le", head[1:4:2]), ("utf-16-be", head[0:4:2])):
        if high_bytes == b"\0\0":
            return encoding
    return "utf-8-sig"


def guess_encoding(head: bytes, path: Path, remedy: str, names: Collection[str] = ()) -> str:
    """A Windows code page shows itself only by the `names` that it must hold, or by looking Western."""
    encoding = encoding_of(head)
    try:
        codecs.getincrementaldecoder(encoding)().decode(head)
        return encoding
    except UnicodeError as error:
        if encoding != "utf-8-sig":
            raise InputError(f"{path}: not valid {encoding.upper()}: {error}") from None
    foreign = [folded(name) for name in names if not name.isascii()]
    texts = {page: folded(head.decode(page, "replace")) for page in _CODE_PAGES} if foreign else {}
    found = {page: sum(name in text for name in foreign) for page, text in texts.items()}
    if any(found.values()):
        return max(found, key=found.__getitem__)

    lines = [(k, line) for k, line in enumerate(head.splitlines(), 1) if not line.isascii()]
    for row, line in lines:
        runs = re.findall(r"[^\x00-\x7f]+", line.decode("cp1252", "replace"))
        if _UTF_8_LETTER.search(line) or not all(map(_WESTERN.fullmatch, runs)):
            raise InputError(
                f"{path}: row {row}: it is not all UTF-8, and its code page is unclear; {remedy}"
            )
    word = re.findall(r"\w*[^\x00-\x7f]+\w*", lines[0][1].decode("cp1252"))[0]
    log.warning("%s: read as Windows-1252, so row %d has %r. If not, %s", path, lines[0][0], word, remedy)
    return "cp1252"


def read_text(
    path: Path, comment: str = "", names: Collection[str] = (), most_bytes: int = _MOST_BYTES
) -> str:
    """A whole file, with plain line ends. The code page of what follows a `comment` mark does not matter."""
    try:
        with path.open("rb") as file:
            content = file.read(most_bytes + 1) if path.stat().st_size <= most_bytes else None
        if content is None or len(content) > most_bytes:
            raise InputError(f"{path}: it is larger than the {most_bytes / 1e6:g} MB allowed")
        try:
            text = content.decode(encoding_of(content))
        except UnicodeError:
            if comment and encoding_of(content) == "utf-8-sig":
                content = re.sub(_BEFORE_COMMENT.replace(b"#", comment.encode()), rb"\1", content)
            text = content.decode(guess_encoding(content, path, "save the file as UTF-8", names))
    except (OSError, UnicodeError) as error:
        raise unreadable(path, error) from None
    return re.sub(r"\r\n?", "\n", text).removesuffix("\x1a")


def unreadable(path: Path, error: Exception) -> InputError:
    """Why a file could not be opened, unpacked or decoded, in the user's terms."""
    if isinstance(error, UnicodeError):
        return InputError(f"{path}: not UTF-8 text; save it as UTF-8")
    return InputError(f"{path}: cannot be read: {getattr(error, 'strerror', None) or error}")


def folded(name: str) -> str:
    """The same for any letter case, any spaces around it, and either way of writing an accent."""
    return unicodedata.normalize("NFKC", name).strip().casefold()


class Lookup:
    """Finds a name as it is written, or else in another spelling that only one of the names has."""

    def __init__(self, names: Collection[str]) -> None:
        self._exact = set(names)
        self._folded: dict[str, str | None] = {}
        for name in self._exact:
            self._folded[folded(name)] = None if folded(name) in self._folded else name

    def find(self, name: str) -> str | None:
        return name if name in self._exact else self._folded.get(folded(name))


def has_controls(text: str) -> bool:
    return bool(re.search(f"[{_CONTROLS}]", text))


def printable(text: str) -> str:
    """With control characters spelt out, so that a name can neither command a terminal nor end a line."""
    return "".join(character if character.isprintable() else repr(character)[1:-1] for character in text)


def topic_level(name: str) -> str:
    """Encodes the four characters that have a meaning in a topic, and the controls, which brokers refuse."""
    return re.sub(f"[/+#%{_CONTROLS}]", lambda match: quote(match[0], safe=""), name)

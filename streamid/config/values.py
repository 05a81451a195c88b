"""The kinds of value that several tables of the configuration share."""

from typing import Annotated

from msgspec import Meta, Struct

Name = Annotated[str, Meta(min_length=1, max_length=200)]
FileName = Annotated[str, Meta(min_length=1, max_length=4000, pattern=r"^[^\x00]*$")]
# The upper bound is there to refuse TOML's inf.
Positive = Annotated[float, Meta(gt=0, le=1e9)]


class Table(Struct, frozen=True):
    """A table of the TOML file. A field whose key begins with an underscore is not the user's to set."""


def host_and_port(text: str, usual_port: int | None = None) -> tuple[str, int]:
    """Raises ValueError."""
    host, colon, port = text.rpartition(":")
    if usual_port and (not colon or text.endswith("]")):
        host, port = text, str(usual_port)
    if not host or not 0 <= int(port) <= 65535 or any(c.isspace() or c in "/\0" for c in host):
        raise ValueError(text)
    host.encode("idna")
    return host.strip("[]"), int(port)

"""Tells systemd that the daemon is ready, alive or stopping, as sd_notify(3) does."""

import os
import socket
from contextlib import suppress


def notify(state: str) -> None:
    """Does nothing under any other supervisor."""
    if address := os.environ.get("NOTIFY_SOCKET"):
        with suppress(OSError), socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as sender:
            sender.setblocking(False)
            sender.sendto(state.encode(), "\0" + address[1:] if address.startswith("@") else address)

"""How every process of streamid logs."""

import logging
import time


def log_to_standard_error() -> None:
    handler = logging.StreamHandler()
    handler.formatter = logging.Formatter("%(asctime)s %(levelname)s %(message)s", "%Y-%m-%dT%H:%M:%SZ")
    handler.formatter.converter = time.gmtime
    logging.basicConfig(level=logging.ERROR, handlers=[handler])
    logging.getLogger("streamid").setLevel(logging.INFO)

"""What the benchmarks share: their arguments, and tables in Markdown."""

import argparse
import os
import platform
from collections.abc import Iterable, Sequence
from pathlib import Path

import numpy as np

WEEK = 7 * 1440


def arguments(description: str | None, seeds: int = 5) -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("case", help="the path of case_ieee123.m, or any network that streamid-sim takes")
    parser.add_argument("--seeds", type=int, default=seeds)
    parsed = parser.parse_args()
    print(
        f"{_processor()}, {os.cpu_count()} cores, Python {platform.python_version()}, NumPy {np.__version__}"
    )
    return parsed


def print_table(headings: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    """Each row as soon as it is ready."""
    print("\n|", " | ".join(headings), "|\n|" + " --- |" * len(headings))
    for row in rows:
        print("|", " | ".join(map(str, row)), "|", flush=True)


def percentages(shares: Iterable[float], places: int = 3) -> str:
    return ", ".join(f"{100 * share:.{places}f}" for share in shares)


def tally(outcomes: Iterable[bool]) -> str:
    outcomes = list(outcomes)
    return f"{sum(outcomes)} of {len(outcomes)}"


def _processor() -> str:
    info = Path("/proc/cpuinfo")
    lines = info.read_text().splitlines() if info.exists() else []
    return next((line.split(": ")[1] for line in lines if line.startswith("model name")), platform.machine())

"""What the benchmarks share: their arguments, and tables in Markdown."""

import argparse
import os
import platform
from collections import Counter
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Protocol

import numpy as np

from streamid.estimate import Estimate
from streamid_sim.scoring import Score

_CASE = "the path of case_ieee123.m, or any network that streamid-sim takes"
WEEK = 7 * 1440
FINDINGS = ["exact", "verdict", "inside 95 %", "error by seed, %"]


def arguments(
    description: str | None, seeds: int = 5, parts: Sequence[str] = (), case: str | None = _CASE
) -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=description)
    if parts:
        parser.add_argument("--only", nargs="+", choices=parts, default=parts)
        parser.add_argument("--plots", type=Path, default=Path("plots"), help="the folder to draw in")
    if case:
        parser.add_argument("case", help=case)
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


class Scored(Protocol):
    @property
    def estimate(self) -> Estimate: ...

    @property
    def score(self) -> Score: ...


def findings(trials: Sequence[Scored], places: int = 3) -> list[str]:
    """Under the headings FINDINGS."""
    verdicts = Counter(trial.estimate.verdict for trial in trials)
    return [
        tally(trial.score.exact for trial in trials),
        ", ".join(f"{count} `{verdict}`" for verdict, count in sorted(verdicts.items())),
        f"{100 * np.mean([trial.score.covered for trial in trials]):.0f} %",
        percentages((trial.score.error for trial in trials), places),
    ]


def _processor() -> str:
    info = Path("/proc/cpuinfo")
    lines = info.read_text().splitlines() if info.exists() else []
    return next((line.split(": ")[1] for line in lines if line.startswith("model name")), platform.machine())

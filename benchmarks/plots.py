"""The plots of the paper's experiments."""

from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np
from matplotlib.colors import LogNorm
from matplotlib.figure import Figure


def matrices(path: Path, truth: np.ndarray, estimates: Mapping[str, np.ndarray]) -> None:
    """Heat maps of |Y|, on one scale."""
    shown = {"true": truth, **estimates}
    figure = Figure((3 * len(shown) + 0.8, 3.1), layout="constrained")
    scale = LogNorm(np.abs(truth).max() / 1e4, np.abs(truth).max(), clip=True)
    for axes, (name, matrix) in zip(figure.subplots(1, len(shown)), shown.items(), strict=True):
        image = axes.imshow(np.maximum(np.abs(matrix), scale.vmin), norm=scale, cmap="Blues")
        axes.set(title=name, xticks=[], yticks=[])
    figure.colorbar(image, ax=figure.axes, label="|Y|, siemens")
    figure.savefig(path, dpi=90)


def errors(path: Path, label: str, places: Sequence[float], series: Mapping[str, list[list[float]]]) -> None:
    """The mean over the seeds, in a band from the best to the worst. A bound is dashed."""
    figure = Figure((8, 4), layout="constrained")
    axes = figure.subplots()
    for name, by_seed in series.items():
        percent = 100 * np.array(by_seed)
        (line,) = axes.loglog(places, percent.mean(axis=1), "--" if "bound" in name else "o-", label=name)
        axes.fill_between(
            places, percent.min(axis=1), percent.max(axis=1), color=line.get_color(), alpha=0.2, lw=0
        )
    axes.set(xlabel=label, ylabel="error of Y, %")
    axes.set_xticks(places, [f"{place:g}" for place in places])
    axes.set_xticks([], minor=True)
    axes.grid(alpha=0.3)
    figure.legend(loc="outside right upper", frameon=False)
    figure.savefig(path, dpi=90)

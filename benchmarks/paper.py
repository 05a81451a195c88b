"""The experiments of Brouillon et al. (2021), on our loads, with their plots. Every seed is reported."""

import time
from collections.abc import Iterator
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
from threadpoolctl import threadpool_limits

import plots
from report import FINDINGS, WEEK, arguments, findings, percentages, print_table
from streamid import Estimate
from streamid.estimation.propose.search.nodal.network import Network, kron_reduced
from streamid.estimation.report.outlook import expected_error
from streamid_sim.changes import with_three_phases
from streamid_sim.feeder import Feeder
from streamid_sim.generated import generate_feeder
from streamid_sim.networks import load_feeder
from streamid_sim.scoring import relative_error
from streamid_sim.simulation import Simulation
from streamid_sim.trials import Trial

OBSERVED = "1 3 4 6 8 9 10 12 15 16 17 18 19 22 24 26 28 32 36 37 39 40 43 44 46 47 49 50 51 52 53 55"
METHODS = {
    "OLS": {"method": "ols"},
    "Lasso": {"method": "lasso"},
    "TLS": {"method": "tls"},
    "MLE": {"method": "mle"},
    "MAP by BAR": {"solver": "bar"},
    "default": {},
}
NOISES = (1e-5, 2e-5, 5e-5, 1e-4, 2e-4, 5e-4, 1e-3)
DAYS = (0.25, 1, 3, 7, 14)
BY_HAND = 0.001
"""The error of a line that is measured by hand, as one standard deviation."""


def by(method: str, trial: Trial) -> Trial:
    """The paper's methods get its set-up: Y is Laplacian, and the data are centred."""
    if method == "default":
        return trial
    return trial.configured(estimator=METHODS[method] | {"centring": True}, prior={"structure": "laplacian"})


@dataclass(frozen=True)
class Experiments:
    feeder: Feeder
    seeds: range
    folder: Path

    def full(self, seed: int, **options: float) -> Trial:
        return Trial.of(replace(Simulation(self.feeder, WEEK, seed), **options))

    def reduced(self, seed: int, steady: float = 0.84, **options: float) -> Trial:
        metered = {*OBSERVED.split(), *np.take(self.feeder.buses, self.feeder.sources)}
        hidden = tuple(bus for bus in self.feeder.buses if bus not in metered)
        return self.full(seed, hidden=hidden, steady=steady, **options)

    def three_phases(self, seed: int, *, transposed: bool = True) -> Trial:
        return Trial.of(
            Simulation(with_three_phases(self.feeder, seed, transposed=transposed), 3 * 1440, seed)
        )

    def balanced(self) -> None:
        self._compare("balanced", [self.full(seed) for seed in self.seeds], list(METHODS))

    def partial(self) -> None:
        trials = [self.reduced(seed) for seed in self.seeds]
        self._compare("reduced", trials, ["MLE", "MAP by BAR", "default"])
        varying = [self.reduced(seed, steady=0) for seed in self.seeds]
        rows = [
            [name, *findings(group, 2), ", ".join(str(len(t.outcome.estimate.unmetered_load)) for t in group)]
            for name, group in (("84 % constant", trials), ("fully varying", varying))
        ]
        print_table(["hidden loads", *FINDINGS, "buses named"], rows)

    def unbalanced(self) -> None:
        def rows() -> Iterator[list[str]]:
            transposed = [self.three_phases(seed) for seed in self.seeds]
            for method in ("MLE", "MAP by BAR", "default"):
                yield row(method, [by(method, trial) for trial in transposed])
            yield row(
                "default, untransposed", [self.three_phases(seed, transposed=False) for seed in self.seeds]
            )
            first = transposed[0]
            found = first.outcome.estimate.admittance_phase.to_array()
            plots.matrices(
                self.folder / "three_phases.png", first.feeder.phase_admittance, {"default": found}
            )

        def row(name: str, trials: list[Trial]) -> list[str]:
            return [name, *findings(trials), *map(percentages, zip(*map(_other_errors, trials), strict=True))]

        print_table(["three phases, three days", *FINDINGS, "zero sequence, %", "phase matrix, %"], rows())

    def noise(self) -> None:
        """On the reduced network, as in the paper, and by the default method on the full one too."""
        errors: dict[str, list[list[float]]] = {}

        def rows() -> Iterator[list[str]]:
            for noise in NOISES:
                trials = [self.reduced(seed, noise=noise) for seed in self.seeds]
                for method in METHODS:
                    errors.setdefault(method, []).append([by(method, trial).score.error for trial in trials])
                yield [f"{noise:.0e}", *(_spread(errors[method][-1]) for method in METHODS)]

        def full_rows() -> Iterator[list[str]]:
            for noise in NOISES:
                trials = [self.full(seed, noise=noise) for seed in self.seeds]
                errors.setdefault("default, all buses", []).append([trial.score.error for trial in trials])
                yield [f"{noise:.0e}", *findings(trials)]

        print_table(["noise, reduced", *(f"{method}, %" for method in METHODS)], rows())
        print_table(["noise, all buses", *FINDINGS], full_rows())
        plots.errors(self.folder / "noise.png", "noise of one frame", NOISES, errors)

    def days(self) -> None:
        errors: dict[str, list[list[float]]] = {}

        def rows() -> Iterator[list[object]]:
            for rate in (1, 50):
                for days in DAYS:
                    trials = [self._for_days(seed, days, rate) for seed in self.seeds]
                    bounds = {
                        "bound": np.mean([t.error_bound for t in trials]),
                        "MLE's bound": _dense_bound(trials[0]),
                    }
                    errors.setdefault(f"default, {rate}/s", []).append([t.score.error for t in trials])
                    for name, bound in bounds.items():
                        errors.setdefault(f"{name}, {rate}/s", []).append([bound])
                    yield [
                        rate,
                        days,
                        *findings(trials),
                        *(f"{100 * bound:.3g}" for bound in bounds.values()),
                    ]

        print_table(["frames a second", "days", *FINDINGS, "bound, %", "MLE's bound, %"], rows())
        plots.errors(self.folder / "days.png", "days of data", DAYS, errors)

    def solvers(self) -> None:
        """Nine buses and 400 samples, under a plain ℓ₁ prior as in the paper's table."""
        trials = [Trial.of(Simulation(generate_feeder(9, seed), 400, seed)) for seed in self.seeds]
        plain = {"structure": "laplacian", "adaptive": False, "diagonal": False, "signs": False}
        runs = {
            solver: [_timed(trial.configured(estimator={"solver": solver}, prior=plain)) for trial in trials]
            for solver in ("newton", "bcd", "bar", "admm")
        }
        solves = {solver: [trial.outcome.estimate.solve for trial, _ in run] for solver, run in runs.items()}
        least = np.min(
            [[solve.objective for solve in solves[solver]] for solver in ("bcd", "bar", "admm")], axis=0
        )
        rows = [
            [
                solver,
                ", ".join(sorted({solve.stop for solve in solves[solver]})),
                ", ".join(f"{seconds:.2f}" for _, seconds in run),
                "" if solver == "newton" else f"{max([s.objective for s in solves[solver]] / least - 1):.0e}",
                percentages((trial.score.error for trial, _ in run), 2),
            ]
            for solver, run in runs.items()
        ]
        print_table(["solver", "stop", "seconds", "over the least objective", "error by seed, %"], rows)

    def measuring(self) -> None:
        errors: dict[str, list[float]] = {"none": [], "five random": [], "five chosen": []}
        for seed in self.seeds:
            trial, rng = self.reduced(seed), np.random.default_rng(seed)
            estimate = trial.outcome.estimate
            choices = (), rng.choice(estimate.lines, 5, replace=False), estimate.outlook.worth_measuring
            for found, lines in zip(errors.values(), choices, strict=True):
                records = [_measured(trial.feeder, line.from_bus, line.to_bus, rng) for line in lines]
                found.append(trial.configured(prior={"line": records}).score.error)
        rows = (
            [name, percentages(found, 2), percentages([np.mean(found)], 2)] for name, found in errors.items()
        )
        print_table(["lines measured, reduced", "error by seed, %", "mean, %"], rows)

    def pooling(self) -> None:
        def rows() -> Iterator[list[str]]:
            trials = [self.full(seed) for seed in self.seeds]
            for method in ("map", "mle"):
                pooled, exact = (
                    [
                        trial.configured(estimator={"method": method, "covariance": kind}).score.error
                        for trial in trials
                    ]
                    for kind in ("pooled", "exact")
                )
                yield [
                    method,
                    percentages(pooled, 4),
                    percentages(exact, 4),
                    f"{np.mean(pooled) / np.mean(exact):.3f}",
                ]

        print_table(["method", "pooled, %", "each sample's own, %", "ratio of the means"], rows())

    def _compare(self, name: str, trials: list[Trial], methods: list[str]) -> None:
        drawn = {}

        def rows() -> Iterator[list[str]]:
            for method in methods:
                done, seconds = zip(*(_timed(by(method, trial)) for trial in trials), strict=True)
                drawn[method] = done[0].outcome.estimate
                yield [method, percentages(trial.score.error for trial in done), f"{np.median(seconds):.1f}"]

        print_table([name, "error by seed, %", "median seconds"], rows())
        truth = trials[0].feeder
        shown = {method: _on_all_buses(drawn[method], truth) for method in methods[-3:]}
        plots.matrices(self.folder / f"{name}.png", truth.admittance, shown)

    def _for_days(self, seed: int, days: float, rate: int) -> Trial:
        simulation = Simulation(self.feeder, round(1440 * days), seed, frames_per_second=rate)
        return Trial.of(simulation, window={"length_hours": 24 * days})


def _timed(trial: Trial) -> tuple[Trial, float]:
    began = time.perf_counter()
    _ = trial.outcome
    return trial, time.perf_counter() - began


def _spread(errors: list[float]) -> str:
    return f"{100 * np.mean(errors):.3g} ({100 * min(errors):.3g}–{100 * max(errors):.3g})"


def _other_errors(trial: Trial) -> tuple[float, float]:
    estimate = trial.outcome.estimate
    truth = trial.feeder.seen_from(np.flatnonzero(np.isin(trial.feeder.buses, estimate.buses)))
    return (
        relative_error(estimate.admittance_zero.to_array(), truth.zero_admittance),
        relative_error(estimate.admittance_phase.to_array(), truth.phase_admittance),
    )


def _on_all_buses(estimate: Estimate, feeder: Feeder) -> np.ndarray:
    matrix, kept = np.zeros_like(feeder.admittance), np.isin(feeder.buses, estimate.buses)
    matrix[np.ix_(kept, kept)] = estimate.admittance.to_array()
    return matrix


def _dense_bound(trial: Trial) -> float:
    """The Cramér-Rao bound at the true Y, for a Laplacian fit of all pairs of loaded buses."""
    posterior = trial.posterior
    kept = np.flatnonzero(~posterior.observations.levels.idle)
    ends = np.column_stack(np.triu_indices(len(kept), 1))
    network = Network(len(kept), ends, -kron_reduced(trial.feeder.admittance, kept)[*ends.T])
    dense = replace(
        posterior, observations=posterior.observations.among(kept), prior=posterior.prior.without_slab()
    )
    return expected_error(network, dense.at(network).covariance)


def _measured(feeder: Feeder, a: str, b: str, rng: np.random.Generator) -> dict[str, object]:
    ohms = -1 / feeder.admittance[feeder.buses.index(a), feeder.buses.index(b)]
    r, x = np.abs([ohms.real, ohms.imag] * rng.normal(1, BY_HAND, 2)).tolist()
    return {"from": a, "to": b, "r_ohm": r, "x_ohm": x, "tolerance": BY_HAND}


if __name__ == "__main__":
    parts = ["balanced", "unbalanced", "partial", "noise", "days", "solvers", "measuring", "pooling"]
    given = arguments(__doc__, parts=parts)
    given.plots.mkdir(parents=True, exist_ok=True)
    experiments = Experiments(load_feeder(given.case), range(given.seeds), given.plots)
    with threadpool_limits(1):
        for part in given.only:
            getattr(experiments, part)()

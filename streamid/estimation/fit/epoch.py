"""Turns the samples of one epoch into weighted bands, in each round of the fit.

An epoch is the samples that share one state of the switches and of the sensors. They are calibrated, freed of
what is unknown in each sample, and split by time scale into the bands of `bands.py`.
"""

from dataclasses import replace

import numpy as np

from streamid.arrays import Array, Complexes, Device, Flags, Floats, to_host
from streamid.averaging.samples import VOLTAGE, Samples
from streamid.estimation.fit.bands import Band, SeparatedBands
from streamid.estimation.fit.excitation import Excitation
from streamid.estimation.fit.loads import LOAD_VARIANCE_SHARES, SIZE_SIGMA, LoadModel
from streamid.estimation.fit.mean_noise import MIN_SIGMA_OF_MEAN_PU, SteadyErrors, noise_of_mean
from streamid.estimation.fit.noise import BandNoise, Noise, NoisePatterns, SensorNoise, Weight
from streamid.estimation.fit.normal import WeightedRows
from streamid.estimation.fit.parameters import Parameters
from streamid.estimation.fit.predictor import Predictor, SolvedSamples
from streamid.estimation.fit.response import Misplacement, Response
from streamid.estimation.fit.tableau import Tableau
from streamid.estimation.fit.unknowns.clocks import aligned, nominal_voltages
from streamid.estimation.fit.unknowns.gaps import MANY_GAPS, Gaps, interpolated
from streamid.estimation.fit.unknowns.taps import last_positions, taps_of, with_taps_moved
from streamid.estimation.fit.unknowns.temperature import TemperatureFit, line_drops, time_in_block
from streamid.estimation.fit.wild_samples import wild_samples
from streamid.estimation.prepare.bands import BLOCK_SAMPLES, TIME_SCALES, Scale, lead_of, split
from streamid.estimation.prepare.tables import SampleTable, SummaryTable
from streamid.estimation.propose.proposal import Proposal
from streamid.estimation.solver.algebra import as_real, complexes

_MAX_MEAN_TAP_MOVE = 1e-3
"""If an epoch's taps are further than this from its circuit's ratios on average, it is solved again."""
_MIN_SAMPLES_TO_HOLD = 50
_DAY = 86_400


class EpochFit:
    """One epoch of a fit: its samples, its tableau, and the bands and weights of the latest round."""

    def __init__(self, proposal: Proposal, number: int, device: Device, *, is_summarised: bool) -> None:
        """Load epoch `number`. With `is_summarised`, the triangular summary stands for its samples."""
        self.proposal, self.number, self.device = proposal, number, device
        epoch, metering = proposal.epochs[number], proposal.metering
        samples = None if is_summarised else epoch.source.samples()
        is_heard = (
            np.ones(len(metering), np.bool_)
            if epoch.blind is None
            else ~epoch.blind[metering.kind, metering.pmu]
        )
        self.table: SampleTable | SummaryTable
        if samples is None:
            summary = epoch.source.summary(device)
            self.table, self.covariance = SummaryTable.of(summary, metering), summary.covariance
            self.frames = self.table.frames / len(self.table)
            self.start = summary.start
            self.end, self._sample_seconds = summary.end, 0.0
        else:
            self.table, subset = SampleTable.of(samples, metering), samples[:: len(samples) // 200 + 1]
            self.start, self.end = float(samples.span[0, 0]), float(samples.span[-1, 1])
            self.covariance = np.einsum("s,s...->...", subset.frames, subset.covariance) / len(subset)
            self.frames, self._lead = float(samples.frames.mean()), lead_of(samples.span)
            self._sample_seconds = float(np.ptp(samples.span[0]))
            is_heard = is_heard & ~self.table.is_missing.all(axis=0)
        self.tableau = Tableau(proposal, epoch.service, is_heard)
        response = Response(self.tableau, proposal.circuit.values)
        self._inputs = response.inputs
        self._gaps: Gaps | None = None
        if isinstance(self.table, SummaryTable):
            self._values = self.table.values * self.tableau.is_used
            self.mean: Complexes = self._values[0] / np.sqrt(self.table.frames)
            self.rms: Floats = np.linalg.norm(self._values, axis=0) / np.sqrt(self.table.frames)
        else:
            self.nominal = nominal_voltages(response, self.table.values * self.tableau.is_used)
            self._values, self._gaps = self._without_gaps(self.table)
            self.mean = self._values.mean(axis=0)
            self.rms = np.sqrt(np.mean(np.abs(self._values) ** 2, axis=0))
        self.misplacement: Misplacement | None = None
        self.is_kept: Flags = np.ones(len(self.table), dtype=np.bool_)
        """[samples] False for the samples that are left out as wild."""
        self.taps: Floats = np.zeros((len(self.table), 0))
        """[samples, taps] How far each tap has moved from its regulator's ratio."""
        self._tap_offsets: Floats = np.zeros(len(taps_of(proposal)))
        """[taps] How far each tap is from its position in the first epoch, on average."""
        self.swing = 0.0
        """The relative standard deviation of the resistances over time, which temperature causes."""
        self.median_squares: dict[Scale, float] = {}
        """The median of the whitened rows' squared norms in each band of the first epoch."""
        self._sample_covariance: Array = None
        self.weights: dict[Scale, Weight] = {}
        self.independent_share = 1.0
        """The median share of a meter's fast changes of load that is independent of the other meters."""

    @property
    def is_first(self) -> bool:
        return self.number == 0

    @property
    def has_loads(self) -> bool:
        """Whether some load is unmetered, other than that of a silent meter or a second source."""
        return any(not load.is_free for load in self.tableau.loads)

    @property
    def has_taps(self) -> bool:
        return any(part.has_taps for part in self.proposal.parts)

    @property
    def measured_shares(self) -> Floats:
        """[channels] The share of the samples in which each channel has a value."""
        if isinstance(self.table, SummaryTable):
            return np.ones(len(self.mean))
        return np.asarray(1 - self.table.is_missing.mean(axis=0))

    @property
    def reference_channel(self) -> int:
        """The first of the voltage channels from which the other voltages are predicted."""
        channels = self.predictor.input_channels
        return int(channels[self.proposal.metering.kind[channels] == VOLTAGE][0])

    @property
    def wild_times(self) -> Floats:
        """The start of each sample that has been left out as wild, in Unix seconds."""
        return self.table.span[~self.is_kept, 0] if isinstance(self.table, SampleTable) else np.zeros(0)

    def last_taps(self, later: Floats | None = None) -> Floats | None:
        """Return [taps] how far each tap has moved from its regulator's ratio by the last sample.

        `later` [samples, taps] are the positions in samples that have followed the epoch's own.
        """
        if not self.taps.size:
            return None
        elements = (self._circuit.branches[tap.element] for tap in taps_of(self.proposal))
        ratios = [
            1.0 if element.kind == "regulator" else np.abs(element.ratios).mean() for element in elements
        ]
        positions = self.taps[self.is_kept]
        return last_positions(positions if later is None else np.vstack([positions, later]), np.array(ratios))

    def move_to(self, parameters: Parameters, point: Floats) -> None:
        """Solve the circuit at these parameters."""
        amounts = complexes(point[parameters.of_misplacement(self.number)])
        values = with_taps_moved(self.proposal, parameters.values(point), self._tap_offsets)
        response = Response(self.tableau, values, self._inputs, self.misplacement, amounts)
        self._circuit, self._solved_at = self.proposal.circuit.with_values(values), (parameters, point)
        self.predictor = Predictor(
            response, parameters.gains(point), parameters.multiples(point), self.mean, self.device
        )
        self.patterns = NoisePatterns(self.predictor, self.frames)
        self.loads = LoadModel(self.predictor) if self.has_loads else None
        self._has_gains = len(parameters.channels_with_gain) > 0

    def split_calibrated(self) -> None:
        """Split the calibrated samples into bands, and take nothing else out. This needs no weights."""
        self._split(self.predictor.calibrated(self._values))

    def clean_and_split(self, *, finds_wild: bool, swing: float | None) -> None:
        """Take out what is unknown in each sample, and split the samples into bands.

        This uses the weights of the last round. With `finds_wild`, the wild samples are sought afresh.
        `swing` is the relative standard deviation of the resistances, with which the temperature is taken
        out. If `swing` is None, it is learned first.
        """
        if isinstance(self.table, SummaryTable):
            return self.split_calibrated()
        root = self.weights[Scale.FAST].root
        solved = self._solved_samples()
        if np.abs(moved := solved.taps.mean(axis=0)).max(initial=0) > _MAX_MEAN_TAP_MOVE:
            self._tap_offsets = self._tap_offsets + moved
            self.move_to(*self._solved_at)
            solved = self._solved_samples()
        self.taps = solved.taps + self._tap_offsets
        if finds_wild:
            whitened = (
                to_host(self.predictor.residuals(solved.drivers) @ root) * np.sqrt(self.table.frames)[:, None]
            )
            self.is_kept = ~wild_samples(whitened, has_unmetered_load=self.has_loads)
        drivers = self.device.xp.take(solved.drivers, self.device.put(np.flatnonzero(self.is_kept)), axis=0)
        self._split(drivers)
        self.swing = 0.0
        if swing != 0 and Scale.FAST in self.bands:
            self._take_out_temperature(drivers, swing)
        return None

    def update_weights(self, noise: Noise, counts: dict[Scale, float], *, with_mean: bool) -> None:
        """Work out the weight of each band. The mean gets a weight only `with_mean`.

        `counts` are the numbers of rows in the bands from which the noise was learned.
        """
        fast = noise[Scale.FAST]
        by_noise = {
            band_noise: self.patterns.weight(band_noise) for band_noise in dict.fromkeys(noise.values())
        }
        self.weights = {scale: by_noise[band_noise] for scale, band_noise in noise.items()}
        if Scale.COMMON in self.bands:
            slow = noise[Scale.SLOW]
            loads = fast.loads + self._common_amperes[:, None] ** 2
            drift = np.vstack([slow.drift, self._unread_load_patterns(self._common_amperes)])
            self.weights[Scale.COMMON] = self.patterns.weight(replace(slow, loads=loads, drift=drift))
        if self.has_loads and BLOCK_SAMPLES * self._sample_seconds > _DAY / 4:
            # The slow rows then hold the loads' daily shape, whose error is the same on every day.
            slow_weight, share = self.weights[Scale.SLOW], min(_DAY / (self.end - self.start), 1) ** 0.5
            self.weights[Scale.SLOW] = slow_weight._replace(
                root=share * slow_weight.root, correction=share * slow_weight.correction
            )
        if with_mean:
            samples = int(np.count_nonzero(self.is_kept))
            steady = self._steady_errors(samples * self.frames)
            of_mean = noise_of_mean(noise, counts, samples, steady, is_pinned=self.is_first)
            self.weights[Scale.MEAN] = self.patterns.weight(of_mean)
        if isinstance(self.table, SampleTable):
            self._fast_noise, self._sample_covariance = fast, self.patterns.sample_covariance(fast)

    def weighted(self, excitation: Excitation) -> dict[Scale, WeightedRows]:
        """Return the weighted rows of each band that has a weight."""
        return {
            scale: WeightedRows.of(
                self.predictor,
                band.drivers,
                band.residuals,
                self.weights[scale],
                None if scale == Scale.MEAN else excitation,
            )
            for scale, band in self.bands.items()
            if scale in self.weights
        }

    def misfit(self, scale: Scale = Scale.FAST) -> float:
        """Return the variance of a band's residuals, over the variance that its latest weight expects."""
        if scale not in self.bands:
            return 0.0
        whitened, weight = self.bands[scale].residuals @ self.weights[scale].root, self.weights[scale]
        return float(self.device.xp.sum(whitened**2)) / max(weight.equations * self.bands[scale].freedom, 1)

    def possible_misplacement(self) -> Misplacement | None:
        """Return the ways in which the unmetered loads may be misplaced, if the samples could show them."""
        if not (self.loads and Scale.FAST in self.bands):
            return None
        return self.loads.misplacement(self.weights[Scale.FAST].root, self.bands[Scale.FAST].drivers)

    def excitation(self, noise: BandNoise) -> Excitation:
        """Return which changes of the inputs in this epoch stand out from that noise."""
        centred = [band for scale, band in self.bands.items() if scale != Scale.MEAN] or [
            self.bands[Scale.MEAN]
        ]
        count = sum(band.freedom for band in centred)
        rows, is_unread = [band.drivers for band in centred], bool(self.loads and self.loads.has_unread_loads)
        return Excitation(self.predictor, rows, count, noise.sensors.sum(axis=1), has_unread_loads=is_unread)

    def sensor_noise(self) -> SensorNoise:
        """Return the noise that is expected of each channel before the fit."""
        metering = self.proposal.metering
        nominal = np.array([bus.volts for bus in self.proposal.buses])[metering.bus]
        rms = np.where((metering.kind == VOLTAGE) & ~self.tableau.is_used, nominal, self.rms)
        return SensorNoise.of(metering, self.covariance, self.mean, rms, self.frames)

    def load_variances(self, scale: Scale) -> Floats:
        """Return [loads of the proposal, 2] the variances in that band which the metered currents imply.

        The two columns are along each load's usual current, and across it.
        """
        band = self.bands.get(scale) or self.bands.get(Scale.FAST) or self.bands[Scale.MEAN]
        if not self.loads:
            return np.ones((len(self.proposal.loads), 2))
        if scale not in self._load_variances:
            self._load_variances[scale] = self.loads.variances(band.drivers, band.freedom, self._power)
        return np.outer(self._load_variances[scale], LOAD_VARIANCE_SHARES)

    def bands_of_summary(self, table: SummaryTable) -> dict[Scale, Band]:
        """Return the centred rows of a summary as one band, and its mean as another."""
        drivers = self.predictor.calibrated(table.values * self.tableau.is_used)
        residuals = self.predictor.residuals(drivers)
        centred = {Scale.FAST: Band(drivers[1:, :], residuals[1:, :], len(table) - 1)}
        return (centred if drivers.shape[0] > 1 else {}) | {
            Scale.MEAN: Band(drivers[:1, :], residuals[:1, :], 1)
        }

    def solved(self, samples: Samples) -> SolvedSamples:
        """Return the drivers and the taps of further samples of this epoch, at the latest parameters."""
        table, is_used = SampleTable.of(samples, self.proposal.metering), self.tableau.is_used
        if isinstance(self.table, SummaryTable):
            return SolvedSamples(self.predictor.calibrated(table.values * is_used), np.zeros((len(table), 0)))
        solved = self._solve(*self._without_gaps(table), is_centred=False)
        return solved._replace(taps=solved.taps + self._tap_offsets)

    def _without_gaps(self, table: SampleTable) -> tuple[Complexes, Gaps | None]:
        """Return the values at their nominal angles, with a first guess in each gap, and those gaps."""
        values, is_missing = table.values * self.tableau.is_used, table.is_missing & self.tableau.is_used
        values = interpolated(aligned(values, self.proposal.metering, self.nominal), is_missing)
        # A current mostly inferred from the voltages would explain their residuals, and bias its line.
        # So would a smart meter's, since its own voltage is missing too and the others hardly feel it.
        metering = self.proposal.metering
        is_held = ((is_missing.mean(axis=0) > MANY_GAPS) | metering.has_no_angle) & (metering.kind != VOLTAGE)
        return values, Gaps(
            values, is_missing, is_held & (len(values) > _MIN_SAMPLES_TO_HOLD)
        ) if is_missing.any() else None

    def _solved_samples(self) -> SolvedSamples:
        return self._solve(self._values, self._gaps, is_centred=self.is_first)

    def _solve(self, values: Complexes, gaps: Gaps | None, *, is_centred: bool) -> SolvedSamples:
        if (
            self._sample_covariance is None
        ):  # a clock or a tap may have become observable since the last round
            self._sample_covariance = self.patterns.sample_covariance(self._fast_noise)
        whitener = self.weights[Scale.FAST].root * float(np.sqrt(self.frames))
        return self.predictor.solve(values, gaps, self._sample_covariance, whitener, is_centred=is_centred)

    def _split(self, drivers: Array) -> None:
        """Split the drivers into bands.

        With unmetered load, also reweight rows and set common changes apart.
        """
        if isinstance(self.table, SummaryTable):
            self.bands = self.bands_of_summary(self.table)
            drivers = drivers / float(np.sqrt(self.table.frames / drivers.shape[0]))
        else:
            parts = split(drivers, self.table.frames[self.is_kept], self._lead)
            self.bands = {
                scale: Band(rows, self.predictor.residuals(rows), rows.shape[0], place)
                for scale, (rows, place) in parts.items()
            }
        self._load_variances: dict[Scale, Floats] = {}
        if self.loads:
            self._power = self.loads.power_of_places(drivers)
            all_rows = self.device.xp.concat([band.drivers for band in self.bands.values()])
            self._mean_amperes = self.loads.amplitudes(all_rows, 1, self._power)
            self._reweigh_rows()
            self._set_common_changes_apart(self.loads)

    def _reweigh_rows(self) -> None:
        """Give less weight to rows with large residuals, measured against the first epoch's usual row."""
        for scale in (scale for scale in TIME_SCALES if scale in self.bands and scale in self.weights):
            band, weight = self.bands[scale], self.weights[scale]
            if band.place is None:
                continue
            squares = band.whitened_squares(weight.root)
            if self.is_first:
                self.median_squares[scale] = float(np.median(squares)) + 1e-300
            squares = squares * weight.equations / self.median_squares.get(scale, weight.equations)
            self.bands[scale] = band.reweighted(squares, weight.equations)

    def _set_common_changes_apart(self, loads: LoadModel) -> None:
        """Move the changes that the loads share from each time scale into the band `Scale.COMMON`."""
        common = SeparatedBands.among(self.bands, loads, self._power)
        self.bands |= common.remaining
        self.independent_share, self._common_amperes = common.independent_share, common.amperes
        if (rows := common.drivers) is not None:
            self.bands[Scale.COMMON] = Band(rows, self.predictor.residuals(rows), rows.shape[0])

    def _take_out_temperature(self, drivers: Array, swing: float | None) -> None:
        """Estimate the lines' temperature from the fast band, and take its effect out of all bands."""
        assert isinstance(self.table, SampleTable)
        predictor, xp, put, fast = self.predictor, self.device.xp, self.device.put, self.bands[Scale.FAST]
        to_resistive, to_reactive = (
            put(-predictor.to_states @ (drops @ predictor.response.residuals))
            for drops in line_drops(self.tableau, self._circuit)
        )
        inputs, frames = xp.take(drivers, put(predictor.inputs), axis=1), self.table.frames[self.is_kept]
        factors = put(
            (np.ones(fast.drivers.shape[0]) if fast.row_weights is None else fast.row_weights)[:, None] + 0j
        )
        level, rising = (
            factors * split(table, frames, self._lead)[Scale.FAST].rows
            for table in (inputs, inputs * put(time_in_block(len(frames), self._lead)[:, None] + 0j))
        )
        root = self.weights[Scale.FAST].root
        directions = [
            as_real(drop) @ root
            for drop in (level @ to_resistive, rising @ to_resistive, level @ to_reactive)
        ]
        assert fast.place is not None
        whitened, seconds = fast.residuals @ root, self.table.span[self.is_kept, 0]
        temperature = TemperatureFit.of(whitened, directions, fast.place, seconds, self._lead)
        self.swing = temperature.swing() if swing is None else swing
        self._mean_drop = predictor.in_channels(
            to_host(xp.mean(inputs, axis=0, keepdims=True) @ to_resistive)
        )
        if self.swing:
            changes = temperature.resistance_changes(self.swing)
            changes = changes - changes.mean() * self.is_first
            to_channels = np.pad(
                predictor.in_channels(to_host(to_resistive)), ((0, 0), (0, predictor.tap_places.shape[0]))
            )
            self._split(drivers - put(changes[:, None] + 0j) * (inputs @ put(to_channels)))

    def _unread_load_patterns(self, amperes: Floats) -> Complexes:
        """Return the patterns of the loads that no meter reads, all moving together by these amperes."""
        assert self.loads
        return self.patterns.common_load_patterns(self.loads.unread(amperes))

    def _steady_errors(self, frames: float) -> SteadyErrors:
        """Return the errors of the mean of so many frames that stem from temperature, shunts and loads."""
        sensors = frames * (MIN_SIGMA_OF_MEAN_PU * self._has_gains * self.rms[:, None]) ** 2
        patterns, loads = [], np.zeros((1, 1))
        if self.swing and not self.is_first:
            patterns.append(self.swing * np.sqrt(frames) * self._mean_drop)
        patterns.append(np.sqrt(frames) * self.patterns.shunt_error_patterns())
        if self.loads:
            loads = (SIZE_SIGMA * self._mean_amperes[:, None]) ** 2
            patterns.append(self._unread_load_patterns(self._mean_amperes))
        return SteadyErrors(sensors, loads, np.vstack(patterns))

"""The kernels against plain NumPy, and the noise formulae against Monte Carlo."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from streamid.averaging.averager import Averager
from streamid.averaging.means import _unit
from streamid.averaging.polar import polar_noise
from streamid.averaging.samples import CURRENT, VOLTAGE, Samples, total_covariance
from streamid.ingest.frames import Rows
from support import T0, config_for, steady_rows


def average(rows, config):
    averager = Averager(config)
    return Samples.concatenate([averager.add(rows.frames()), averager.finish()])


def noisy(sigma):
    return {"voltage": {"angle_sigma": sigma}, "current": {"angle_sigma": sigma}}


def papers_covariance(m, theta, variance, s):
    """Of the error in a Cartesian measurement, given the measurement, term by term as printed."""
    cos2, sin2 = np.cos(theta) ** 2, np.sin(theta) ** 2
    cosh, sinh = np.cosh(2 * s) - np.cosh(s), np.sinh(2 * s) - np.sinh(s)
    cosh2, sinh2 = 2 * np.cosh(2 * s) - np.cosh(s), 2 * np.sinh(2 * s) - np.sinh(s)
    real = m**2 * (cos2 * cosh + sin2 * sinh) + variance * (cos2 * cosh2 + sin2 * sinh2)
    imag = m**2 * (sin2 * cosh + cos2 * sinh) + variance * (sin2 * cosh2 + cos2 * sinh2)
    cross = np.sin(theta) * np.cos(theta) * np.exp(-4 * s) * (variance + (m**2 + variance) * (1 - np.exp(s)))
    return np.stack([real * np.exp(-2 * s), cross, imag * np.exp(-2 * s)], axis=-1)


def test_the_kernel_agrees_with_numpy():
    rng = np.random.default_rng(0)
    rows, s = steady_rows(60, buses=4), 0.05**2
    rows.polar[:] += rng.normal(0, [5, 0.02, 3, 0.5], rows.polar.shape)
    rows.polar[..., 1::2] += rng.uniform(-9, 9, (3000, 1, 1))
    sample = average(rows, config_for(4, sensors=noisy(0.05)))

    reference = np.angle(np.exp(1j * rows.polar[..., 1]).sum(axis=1))
    m, theta = rows.polar[..., 0::2], rows.polar[..., 1::2] - reference[:, None, None]
    unbiased = m * np.exp(1j * theta) * (1 - (np.exp(-s) - np.exp(-s / 2)))
    np.testing.assert_allclose(sample.phasor[0], unbiased.mean(axis=0).T, rtol=1e-12)
    expected = papers_covariance(m, theta, 0.7**2, s).mean(axis=0).swapaxes(0, 1) / 3000
    found = total_covariance(sample.covariance[0].astype(float), np.array([0.7**2, 1]))
    np.testing.assert_allclose(found, expected, rtol=1e-4, atol=1e-9)
    assert (sample.frames.tolist(), sample.count.tolist()) == ([3000], [[3000] * 4])


def test_bias_and_covariance_agree_with_monte_carlo():
    """The formulae are conditional on the measurement: so draw the truths that could lie behind one."""
    rng = np.random.default_rng(1)
    m, epsilon, sigma, draws = 10.0, 0.4, 0.15, 2_000_000
    noise = polar_noise(np.array([[sigma]]))
    truth = rng.normal(m, epsilon, draws) * np.exp(1j * rng.normal(0, sigma, draws))
    measured = (np.abs(truth) + rng.normal(0, epsilon, draws)) * np.exp(
        1j * (np.angle(truth) + rng.normal(0, sigma, draws))
    )
    error = measured - truth
    # Given each truth the error has a bias; the paper averages that bias, and the spread about it.
    spread = error - truth * (np.exp(-(sigma**2) / 2) - 1)
    weights = [epsilon**2, m**2]
    assert m * (1 - noise.gain[0, 0]) == pytest.approx(error.real.mean(), rel=0.02)
    assert noise.along[0, 0] @ weights == pytest.approx(spread.real.var(), rel=0.01)
    assert noise.across[0, 0] @ weights == pytest.approx(spread.imag.var(), rel=0.01)


@pytest.mark.parametrize("lost", [0.0, 0.4])
def test_a_samples_covariance_is_the_scatter_of_its_mean(lost):
    rng = np.random.default_rng(2)
    rows = steady_rows(6000, buses=3)
    rows.polar[..., 2:] += rng.normal(0, [0.02, 0.01], (*rows.polar.shape[:2], 2))
    rows.polar[rng.random(len(rows.time)) < lost, 1] = np.nan
    samples = average(rows, config_for(3, window={"average_seconds": 1}, sensors=noisy(0.01)))

    current = samples.phasor[:, CURRENT, 1]
    stated = total_covariance(samples.covariance[:, CURRENT, 1].astype(float), np.array([0.02**2, 1])).mean(
        axis=0
    )
    scatter = np.cov(current.real, current.imag)
    np.testing.assert_allclose(stated, scatter[[0, 0, 1], [0, 1, 1]], rtol=0.06)
    assert current.mean() == pytest.approx(10 * np.exp(2.5j), abs=8e-4)


@pytest.mark.parametrize("lost", [0.0, 0.25])
def test_ohms_law_survives_rotation_moving_loads_and_lost_frames(lost):
    rng = np.random.default_rng(3)
    seconds, y = np.arange(3000) / 50, 2 - 3j
    load = 40 + 25 * np.sin(seconds / 3) - 8j * np.cos(seconds / 5)
    turn = np.exp(2j * np.pi * 0.036 * seconds)[:, None]
    voltage = np.column_stack([np.full(3000, 2400), 2400 - load / y]) * turn
    rows = Rows.of_phasors(T0 + seconds, voltage, np.column_stack([load, -load]) * turn, np.ones(3000))
    rows.polar[rng.random((3000, 2)) < lost] = np.nan
    phasor = average(rows, config_for(2)).phasor[0]

    assert abs(phasor[VOLTAGE, 0]) == pytest.approx(2400, rel=1e-5)
    assert phasor[CURRENT, 0] / (phasor[VOLTAGE, 0] - phasor[VOLTAGE, 1]) == pytest.approx(y, rel=1e-5)


def test_a_row_of_means_counts_as_its_frames():
    frames = average(steady_rows(60), config_for(3))
    row = steady_rows(0.02)
    mean = average(Rows(row.time, row.polar, np.array([3000.0])), config_for(3))
    for name in ("span", "frames", "count", "phasor", "covariance"):
        np.testing.assert_allclose(getattr(mean, name), getattr(frames, name), rtol=1e-6, atol=1e-12)


@given(st.floats(-1e6, 1e6) | st.floats(-7, 7))
def test_the_kernels_own_sine_and_cosine_are_the_c_librarys(angle):
    assert abs(_unit(angle) - np.exp(1j * angle)) < 2e-15

import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from streamid.averaging.samples import Samples
from streamid.window.rolling import Window


def random_samples(count):
    rng, samples = np.random.default_rng(0), Samples.zeros(count, 2, 1)
    samples.span[:] = 60 * (np.arange(count)[:, None] + [0, 1])
    samples.frames[:] = rng.integers(1, 3000, count)
    samples.phasor[:] = rng.normal(size=(count, 2, 2)) + 1j * rng.normal(size=(count, 2, 2))
    samples.covariance[:] = rng.random(samples.covariance.shape)
    return samples


@given(st.integers(1, 120), st.lists(st.integers(1, 150), min_size=1, max_size=8))
def test_the_summary_has_the_sums_of_the_samples_held(capacity, appends):
    samples, window = random_samples(sum(appends)), Window(capacity, 2)
    for count in appends:
        window.append(samples[window.total : window.total + count])
        held, summary = samples[: window.total][-capacity:], window.summary()
        voltage, current = held.phasor[:, 0], held.phasor[:, 1]
        table = np.column_stack([np.ones(len(held)), voltage.real, voltage.imag, current.real, current.imag])
        np.testing.assert_allclose(summary.rows.T @ summary.rows, table.T * held.frames @ table, atol=1e-6)
        pooled = np.mean(held.frames[:, None, None, None, None] * held.covariance, axis=0)
        np.testing.assert_allclose(summary.covariance, pooled, rtol=1e-6)
        assert (summary.samples, summary.start, summary.end) == (
            len(window),
            held.span[0, 0],
            held.span[-1, 1],
        )
        assert summary.rows.shape[0] <= 9


@given(st.integers(2, 120), st.lists(st.tuples(st.integers(2, 40), st.integers(0, 119)), max_size=12))
def test_a_summary_follows_the_samples_that_change_their_label(capacity, moves):
    samples, window = random_samples(500), Window(capacity, 2)
    for count, place in moves:
        window.append(samples[window.total : window.total + count])
        for moved in (np.arange(0), np.array([window.oldest + place % len(window)])):
            window.relabel(moved, 1)
            numbers = window.numbers(0)
            levels, steps = window.summary(0), window.summary(0, steps=True)
            assert (levels.samples if levels else 0) == len(numbers)
            assert (steps.samples if steps else 0) == np.count_nonzero(np.diff(numbers) == 1)
            if levels:
                np.testing.assert_allclose(levels.rows[0, 0] ** 2, samples.frames[numbers].sum())


def test_since_gives_what_is_new_and_still_held():
    samples, window = random_samples(25), Window(10, 2)
    window.append(samples)
    np.testing.assert_array_equal(window.since(22).phasor, samples[22:].phasor)
    np.testing.assert_array_equal(window.since(3).phasor, samples[15:].phasor)


@given(st.integers(2, 120), st.lists(st.integers(2, 150), min_size=1, max_size=8))
def test_the_summary_of_steps_has_the_sums_of_their_differences(capacity, appends):
    samples, window = random_samples(sum(appends)), Window(capacity, 2)
    for count in appends:
        window.append(samples[window.total : window.total + count])
        held, rows = samples[: window.total][-capacity:], window.summary(steps=True).rows
        weight = held.frames[1:] * held.frames[:-1] / (held.frames[1:] + held.frames[:-1])
        steps = np.diff(held.phasor[:, 0].real, axis=0)
        np.testing.assert_allclose(rows[:, 1:3].T @ rows[:, 1:3], steps.T * weight @ steps, atol=1e-6)

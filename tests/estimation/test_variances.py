"""The learner of variances, on residuals that are drawn with known variances."""

import numpy as np

from streamid.estimation.solver.variances import Patterns, excess_noise, has_excess_noise, learn_variances

ROWS, SIZE = 2000, 12


def mixed(rng, *, is_stated):
    """Two kinds of six patterns, each expected to have a variance of 1."""
    rows, ones = rng.standard_normal((SIZE, SIZE)) + 3 * np.eye(SIZE), np.ones(SIZE)
    stated, kinds = np.full(SIZE, is_stated), np.arange(SIZE) // 6
    return Patterns(rows, ones, 1e-4 * ones, stated, kinds, np.zeros((SIZE, SIZE)))


def drawn(rng, patterns, variances):
    return rng.standard_normal((ROWS, SIZE)) * np.sqrt(variances) @ patterns.rows


def test_each_variance_is_found():
    rng = np.random.default_rng(0)
    patterns, true = mixed(rng, is_stated=False), np.exp(rng.normal(1, 1, SIZE))
    found = learn_variances(patterns, patterns.expected, drawn(rng, patterns, true), ROWS, 12)
    np.testing.assert_allclose(found, true, rtol=4 * np.sqrt(2 / ROWS))


def test_a_stated_variance_gives_way_only_where_it_is_clearly_wrong():
    rng = np.random.default_rng(1)
    patterns, true = mixed(rng, is_stated=True), np.r_[9, np.full(SIZE - 1, 1.1)]
    found = learn_variances(patterns, patterns.expected, drawn(rng, patterns, true), ROWS, 12)
    assert 8 < found[0] < 10
    assert np.all(found[6:] == 1)


def test_a_clear_excess_is_found_and_a_weak_one_only_on_request():
    rng = np.random.default_rng(2)
    white, drifts = rng.standard_normal((ROWS, SIZE)), np.diag([3, 0.5, *[0] * (SIZE - 2)])
    residuals = white + rng.standard_normal((ROWS, SIZE)) @ drifts
    assert not len(excess_noise(np.eye(SIZE), white, ROWS))
    assert not has_excess_noise(np.eye(SIZE), white, ROWS)
    assert has_excess_noise(np.eye(SIZE), residuals, ROWS)
    (clear,) = excess_noise(np.eye(SIZE), residuals, ROWS)
    np.testing.assert_allclose(np.abs(clear), drifts[0], atol=0.2)

    every = excess_noise(np.eye(SIZE), residuals, ROWS, by_any_amount=True)
    room = np.eye(SIZE) + every.T @ every - residuals.T @ residuals / ROWS
    assert np.linalg.eigvalsh(room).min() > -1e-9

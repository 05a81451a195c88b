"""Expectation propagation against numerical integration, and on a case with a known answer."""

import numpy as np
import pytest
from scipy.integrate import quad

from streamid.estimation.propose.search.spike_slab import _positive_part, propagate


@pytest.mark.parametrize("centre", [-1e5, -101, -99, -3, 0, 2, 20])
def test_the_moments_of_a_truncated_gaussian(centre):
    top = 40 / max(-centre, 1)
    m0, m1, m2 = (
        quad(lambda x, k=k: x**k * np.exp(centre * x - x * x / 2), 0, top, epsabs=0)[0] for k in range(3)
    )
    expected = [np.log(m0), m1 / m0, m2 / m0 - (m1 / m0) ** 2]
    np.testing.assert_allclose(np.ravel(_positive_part(np.array([float(centre)]))), expected, rtol=1e-3)


def test_clear_shunts_are_left_free_and_absent_ones_are_held():
    truth = np.zeros((30, 2))
    truth[:8, 1], truth[8, 1] = np.linspace(30, 100, 8), -500
    measured = truth + np.random.default_rng(0).normal(size=truth.shape)
    belief = propagate(np.eye(60), measured.ravel(), np.full((30, 2), 1e-3), device_sigma=1e3)
    assert belief.presence[:9, 1].min() > 0.99
    assert np.median(belief.presence[9:, 1]) < 0.02
    assert belief.site_sigma[:9, 1].min() > 5
    assert np.median(belief.site_sigma[9:, 1]) < 0.2

"""Resampling and the AR(1) regression, against their textbook forms."""

import numpy as np
import pytest

from flowgauge.models.particles import ar1_draw, ar1_update, effective_size, resample

REGRESSION = (0.2, 0.8, 0.04, -0.01, 0.02, 0.5)


def test_effective_size_runs_from_one_to_all():
    assert effective_size(np.full(8, 3.0)) == pytest.approx(8)
    assert effective_size(np.array([0.0, 5.0, 0.0])) == 1
    assert effective_size(np.array([1.0, 3.0])) == pytest.approx(1 / (0.25**2 + 0.75**2))


@pytest.mark.parametrize("places", [1, 7, 50, 333])
def test_resampling_inverts_the_cumulative_weights(places):
    rng = np.random.default_rng(places)
    ancestors = np.empty(places, np.int64)
    for _ in range(30):
        weights, offset = rng.gamma(0.2, 7, 50) * (rng.random(50) < 0.7), rng.random()
        resample(weights, offset, ancestors)
        points = (np.arange(places) + offset) / places
        np.testing.assert_array_equal(ancestors, np.searchsorted(weights.cumsum() / weights.sum(), points))


@pytest.mark.parametrize("offset", [2.0**-53, 1 - 2.0**-53])
def test_resampling_never_picks_a_particle_without_weight(offset):
    ancestors = np.empty(5, np.int64)
    resample(np.array([0.0, 0.0, 0.3, 0.0, 0.0]), offset, ancestors)
    assert ancestors.tolist() == [2] * 5


def test_the_recursion_equals_batch_regression():
    path = np.random.default_rng(0).normal(size=61).cumsum()
    regression = REGRESSION
    for t in range(60):
        regression = ar1_update(regression, 10.0 + t, path[t], path[t + 1])

    x, y = np.column_stack([np.ones(60), path[:-1]]), path[1:]
    prior_mean, prior_precision = np.array(REGRESSION[:2]), np.linalg.inv([[0.04, -0.01], [-0.01, 0.02]])
    precision = prior_precision + x.T @ x
    mean = np.linalg.solve(precision, prior_precision @ prior_mean + x.T @ y)
    b = 5 + y @ y + prior_mean @ prior_precision @ prior_mean - mean @ precision @ mean
    np.testing.assert_allclose(regression, [*mean, *np.linalg.inv(precision)[np.triu_indices(2)], b / 70], rtol=1e-9)


def test_draws_have_the_normal_gamma_centre_and_covariance():
    centre, first, second = (np.array(ar1_draw(REGRESSION, 10.0, 20.0, *z)) for z in [(0, 0), (1, 0), (0, 1)])
    np.testing.assert_allclose(centre, [0.2, 0.8, np.sqrt(5 / 20)])
    root = np.column_stack([first - centre, second - centre])[:2]
    np.testing.assert_allclose(root @ root.T, 5 / 20 * np.array([[0.04, -0.01], [-0.01, 0.02]]))

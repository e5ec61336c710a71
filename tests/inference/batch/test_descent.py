"""The descent on arrays takes the path of the one that `fit` takes."""

import numpy as np
import pytest

from bucy.inference.batch.descent import Descents
from bucy.inference.batch.lanes import Points
from bucy.inference.optimize.coroutines import carry_out
from bucy.inference.optimize.trust_region import descend
from bucy.inference.problem.parameter_vector import Space
from bucy.models.parameters import declare


def valley(z, with_root):
    """Rosenbrock's function, which fails beyond a wall."""
    x, y = z.T
    residuals = np.stack([10 * (y - x**2), 1 - x], axis=1)
    root = np.moveaxis(np.array([[-20 * x, 10 + 0 * x], [0 * x - 1, 0 * x]]), -1, 0)
    cost, gradient = np.sum(residuals**2, axis=1) / 2, np.einsum("li,lij->lj", residuals, root)
    cost[y < -1.5], gradient[y < -1.5], root[y < -1.5] = np.inf, 0, np.nan
    return Points(z.copy(), cost, gradient, np.zeros(len(z), int), root[:, : 2 * with_root])


@pytest.mark.parametrize("with_root", [False, True])
@pytest.mark.parametrize("steps", [4, 200])
def test_each_lane_takes_the_steps_that_it_would_take_alone(with_root, steps):
    space = Space.of(declare({"z": [1.0, 1.0]}), ["z"])
    starts = np.random.default_rng(0).normal(0, 1, (24, 2)) * np.geomspace(1, 20, 24)[:, None]
    points = valley(starts, with_root)
    evaluate = lambda lanes, z: valley(z, with_root)
    with np.errstate(all="ignore"):
        together = Descents(points, evaluate, lambda lanes, z: space.sizes(z), steps).run()
    assert points.failed.any() and max(map(len, together.costs)) >= min(steps, 10)
    for point, costs in zip(points.each(), together.costs, strict=True):
        alone = carry_out(descend(point, space, steps), lambda z: evaluate(0, np.array(z)).each())
        np.testing.assert_allclose(costs[:15], alone.costs[:15], rtol=1e-5, atol=1e-12)
        assert costs[-1:] == pytest.approx(alone.costs[-1:], abs=1e-7)

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import bucy
from bucy.data.timeline import lay_out
from bucy.errors import DataError

T = [0.0, 1.0, 2.0]


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: bucy.Samples([0, 2, 1], T), "row 2"),
        (lambda: bucy.Samples([0, np.nan, 1], T), "row 1"),
        (lambda: bucy.Samples([], []), "at least one"),
        (lambda: bucy.Samples([T], T), r"\(1, 3\)"),
        (lambda: bucy.Samples(np.arange(3).astype("datetime64[D]"), T), "datetime"),
        (lambda: bucy.Samples(T, np.zeros((2, 3))), r"\(3,\).*\(2, 3\).*transposed"),
        (lambda: bucy.Samples(T, np.zeros((5, 3, 1))), "vmap"),
        (lambda: bucy.Samples(T, [0, np.inf, 0]), "row 1, column 0.*NaN"),
        (lambda: bucy.Samples(T, ["a", "b", "c"]), "real numbers"),
        (lambda: bucy.Samples(T, [[1], [2, 3], [4]]), "real numbers"),
        (lambda: bucy.Samples(T, T, inputs=np.ones(3)), "bucy.Inputs"),
        (lambda: bucy.Increments(T, T), r"\(2,\).*\(3,\)"),
        (lambda: bucy.Increments([0, 1, 1], [0, 0]), "strictly increasing.*row 2"),
        (lambda: bucy.Increments([0], []), "two times"),
        (lambda: bucy.Inputs(T, [0, np.nan, 0]), "row 1"),
        (lambda: bucy.Inputs(T, T, "cubic"), "hold.*linear"),
        (lambda: bucy.Experiment(T), "Samples or Increments"),
        (lambda: bucy.Experiment(bucy.Samples(T, T), {"dose": "high"}), "dose"),
    ],
)
def test_a_malformed_record_is_refused_with_the_cause(build, message):
    with pytest.raises(DataError, match=message):
        build()


def test_times_that_float32_cannot_tell_apart_are_refused(float32):
    with pytest.raises(DataError, match="Subtract the first time"):
        bucy.Samples(1.7e9 + np.arange(3), T)


def test_a_masked_value_is_missing():
    data = bucy.Samples(T, np.ma.masked_equal([1, -999, 3], -999))
    assert_array_equal(data.y, [[1], [np.nan], [3]])


def test_a_record_does_not_change_with_the_array_that_it_came_from():
    # JAX can share the memory of a NumPy array that happens to be aligned.
    arrays = [np.arange(64.0) for _ in range(16)]
    records = [bucy.Samples(array, array) for array in arrays]
    for array in arrays:
        array[:] = 0
    assert all(np.asarray(leaf).max() == 63 for leaf in jax.tree.leaves(records))


@pytest.mark.parametrize("interpolation", ["hold", "linear"])
def test_the_stops_tile_the_record_and_integrate_its_inputs(interpolation):
    random = np.random.default_rng(0)
    run = jax.jit(lambda t, inputs: lay_out(t, t[0] - 1, inputs, at=t))
    fine = np.arange(0.005, 12, 0.01)
    for _ in range(30):
        # Whole numbers, so that times repeat and meet the knots.
        t = np.sort(random.integers(2, 10, 5)).astype(float)
        knots = np.array([0, *np.sort(random.choice(np.arange(1, 12), 4, replace=False))])
        u = random.normal(size=5)
        line = jax.tree.map(np.asarray, run(t, bucy.Inputs(knots, u, interpolation)))
        start, end, level, slope = line.stops.interval
        assert_array_equal([*start, t[-1]], [t[0] - 1, *end])
        assert (end >= start).all()
        assert_array_equal(end[line.position], t)
        assert_array_equal(np.flatnonzero(~np.isnan(line.stops.at)), line.position)

        value = lambda s, u=u, knots=knots: (
            np.interp(s, knots, u) if interpolation == "linear" else u[np.digitize(s, knots) - 1]
        )
        middle = level[:, 0] + (0 if slope is None else slope[:, 0] * (end - start) / 2)
        area = 0.01 * value(fine[(fine > start[0]) & (fine < t[-1])]).sum()
        assert_allclose(middle @ (end - start), area, atol=1e-10)
        assert_allclose(line.stops.u[:, 0], value(end), atol=1e-12)

import jax
import numpy as np
import pytest

import bucy
from bucy.catalog.browne.experiment import browne_filters, browne_run


def test_a_panel_for_each_mode():
    truth = browne_run(jax.random.key(0))
    estimate = browne_filters()["A1"].replace(backend="native")(truth.data)
    figure = bucy.plot_modes({"IMM": estimate}, truth=truth)
    assert [panel.get_ylabel() for panel in figure.axes] == ["P(up)", "P(down)"]
    np.testing.assert_array_equal(figure.axes[1].lines[0].get_ydata(), estimate.probabilities[:, 1])

    names = bucy.MarkovChain((r"$\bad$", "b"), [0.0, 1.0], 1.0, [[-1.0, 1.0], [1.0, -1.0]])
    assert bucy.plot_modes(estimate, model=names)._repr_png_().startswith(b"\x89PNG")
    with pytest.raises(bucy.OptionError, match="number of modes"):
        bucy.plot_modes(estimate, model=bucy.MarkovChain(["a"], [0.0], 1.0, [[0.0]]))
    with pytest.raises(bucy.OptionError, match="one run of simulate"):
        bucy.plot_modes(estimate, truth=truth.x)
    with pytest.raises(bucy.OptionError, match="switching model"):
        bucy.plot_modes(bucy.common.arrays.replace_fields(estimate, extras={}))

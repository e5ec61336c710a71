import functools
import json
import xml.etree.ElementTree

import numpy as np
import pytest
from support.decay import T, curve, record

import bucy

ODD = "<b>$k_1$ & co"


def _formula(t, p):
    return p["shape"]["z"][0] + p["shape"]["z"][1] * t + p["shape"]["a"] * t**2 + p[ODD] * t**5


def flt():
    params = {"shape": {"z": [1.0, 1.0], "a": 1.0}, ODD: bucy.positive(1.0), "idle": 1.0}
    return curve(_formula, params | {"known": bucy.fixed(2.0)})


@functools.cache
def result():
    return bucy.fit(flt(), record())


def test_a_pytree_keeps_its_shape():
    square, slope, offset = np.polyfit(T, np.asarray(record().y)[:, 0], 2)
    assert result().params["shape"]["a"] == pytest.approx(square, rel=1e-5)
    np.testing.assert_allclose(result().params["shape"]["z"], [offset, slope], rtol=1e-5)
    table = result().to_pandas()
    assert list(table.index) == ["shape['a']", "shape['z'][0]", "shape['z'][1]", ODD, "idle"]
    assert list(table.verdict) == ["determined"] * 3 + ["on its bound", "not determined"]
    assert table.stderr["shape['z'][1]"] == result().stderr["shape"]["z"][1]
    assert table.upper["shape['a']"] == result().intervals["shape"][1]["a"]


def test_names_stay_text():
    page = xml.etree.ElementTree.fromstring(result()._repr_html_())
    assert ODD in [cell.text for cell in page.iter("td")] and not list(page.iter("b"))
    assert ODD in str(result())


def test_a_saved_fit_is_the_same_fit(tmp_path):
    path = tmp_path / "fit.json"
    result().save(path)
    stored = json.loads(path.read_text(), parse_constant=pytest.fail)
    assert stored["format_version"] == 1 and stored["stderr"]["idle"] is None
    for loaded in (bucy.load_fit(path), bucy.load_fit(path, flt())):
        assert str(loaded) == str(result()) and loaded.to_dict() == stored
        assert loaded.to_pandas().equals(result().to_pandas())
        np.testing.assert_array_equal(loaded.cov, result().cov)
    assert loaded.filter.model.params["shape"]["a"] == result().params["shape"]["a"]
    with pytest.raises(bucy.OptionError, match=r"load_fit\(path, flt\)"):
        _ = bucy.load_fit(path).filter
    with pytest.raises(bucy.ModelError, match="no parameter named"):
        bucy.load_fit(path, curve(lambda t, p: t, {"k": 1.0}))


def test_a_damaged_file_raises_only_bucys_error(tmp_path):
    path, stored = tmp_path / "fit.json", result().to_dict()
    shown = {"stderr", "intervals", "aic", "bic"}
    for field in set(stored) - shown:
        for damaged in (
            {n: v for n, v in stored.items() if n != field},
            stored | {field: {"a": "b"}},
        ):
            path.write_text(json.dumps(damaged))
            with pytest.raises(bucy.DataError):
                bucy.load_fit(path)
    path.write_text(json.dumps(stored)[:100])
    with pytest.raises(bucy.DataError, match="not valid JSON"):
        bucy.load_fit(path)


def test_the_figures_show_the_results_numbers():
    figure = bucy.plot_correlations(result())
    shown = np.ma.filled(figure.axes[0].images[-1].get_array(), np.nan)
    assert shown[1, 0] == result().correlation[2, 0] and np.isnan(shown[3]).all()
    assert figure._repr_png_().startswith(b"\x89PNG")

    figure = bucy.plot_parameters(result(), {"shape": {"z": np.ones(2), "a": 0.5}, ODD: 0})
    assert len(figure.axes[0].collections[0].get_segments()) == 3
    assert r"\$k_1\$" in figure.axes[0].get_yticklabels()[3].get_text()
    with pytest.raises(bucy.OptionError, match="'typo'"):
        bucy.plot_parameters(result(), {"typo": 1.0})

    profiles = result().profile()
    figure = bucy.plot_profiles(profiles)
    x, y = figure.axes[0].lines[0].get_data()
    np.testing.assert_allclose(np.interp(profiles["shape['a']"].interval, x, y), 1.9207, atol=0.03)
    assert profiles["idle"].interval == (-np.inf, np.inf) and figure._repr_png_()

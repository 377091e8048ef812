import io
import sys
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import jaxvarma as jv
from tests import oracle

plt = pytest.importorskip("matplotlib.pyplot")
Y = oracle.shipped("nag").to_numpy()


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


@pytest.fixture(scope="module")
def fit():
    return jv.fit(Y, (1, 0))


def band(axes):
    return axes.collections[0].get_paths()[0].vertices[:, 1]


def test_forecast_follows_the_history(fit):
    figure, ahead = fit.plot_forecast(5, level=0.8), fit.forecast(5, level=0.8)
    assert "80%" in figure.get_suptitle() and len(figure.axes) == 2
    for i, axes in enumerate(figure.axes):
        history, mean = axes.lines
        np.testing.assert_array_equal(history.get_xydata(), np.c_[range(48), Y[:, i]])
        np.testing.assert_array_equal(mean.get_xydata(), np.c_[range(48, 53), ahead.mean[:, i]])
        assert set(band(axes)) == {*ahead.lower[:, i], *ahead.upper[:, i]}


def test_a_fan_has_a_band_for_each_level(fit):
    figure, ahead = fit.plot_forecast(5, level=[0.8, 0.5, 0.95]), fit.forecast(5)
    for shade, tail in zip(figure.axes[1].collections, (0.025, 0.1, 0.25), strict=True):
        drawn = np.unique(shade.get_paths()[0].vertices[:, 1])
        np.testing.assert_allclose(drawn, np.unique(ahead.quantile([tail, 1 - tail])[..., 1]))
    assert [text.get_text() for text in figure.legends[0].get_texts()] == ["50%", "80%", "95%"]


@pytest.mark.parametrize("percent", [False, True])
def test_a_fan_of_growth_comes_from_joint_paths(fit, percent):
    fit = jv.fit(Y + 50, fit.order)
    axes = fit.plot_forecast(6, level=0.8, change=4, percent=percent).axes[0]
    rows = np.hstack([np.tile(Y[:, 0] + 50, (20_000, 1)), fit.simulate(6, 20_000, seed=5)[..., 0]])
    growth = (rows[:, 4:] - rows[:, :-4]) / (rows[:, :-4] / 100 if percent else 1)
    np.testing.assert_allclose(axes.lines[0].get_ydata()[4:], growth[0, :44])
    x, drawn = axes.collections[0].get_paths()[0].vertices.T
    expected = np.quantile(growth[:, -1], [0.1, 0.9])
    np.testing.assert_allclose(np.unique(drawn[x == 53]), expected, atol=0.06 * growth[:, -1].std())
    assert ("%" in axes.get_ylabel()) == percent


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"level": [50, 80]}, "level must"),
        ({"level": []}, "level must"),
        ({"change": 0}, "change must"),
        ({"change": 49}, "only 48 rows"),
        ({"percent": True}, "percent needs change"),
        ({"change": 1, "percent": True}, "has negative values"),
    ],
)
def test_a_bad_fan_is_refused(fit, options, message):
    with pytest.raises(ValueError, match=message):
        fit.plot_forecast(3, **options)


@pytest.mark.parametrize(
    ("index", "following"),
    [
        (pd.date_range("2020-01-01", periods=48, freq="MS"), np.datetime64("2024-01-01")),
        (pd.period_range("2000Q1", periods=48, freq="Q"), np.datetime64("2012-01-01")),
        (
            pd.date_range("2020-01-01", periods=48, freq="h", tz="Asia/Tokyo"),
            np.datetime64("2020-01-03"),
        ),
        (pd.Index(range(1950, 1998)), 1998),
        (pd.Index([f"${k}_$" for k in range(48)]), 48),
    ],
)
def test_time_axis(fit, index, following):
    dated = oracle.altered(
        fit, labels=replace(fit._results.labels, index=index, columns=pd.Index(["a", "b"]))
    )
    figure = dated.plot_forecast(1)
    assert figure.axes[0].lines[-1].get_xdata()[0] == following
    figure.canvas.draw()


def test_a_fit_loaded_without_data_plots_what_it_has(fit, tmp_path):
    fit.save(tmp_path / "fit.json")
    loaded = jv.load(tmp_path / "fit.json")
    (mean,) = loaded.plot_forecast(3).axes[0].lines
    assert mean.get_xdata().tolist() == [48, 49, 50]
    with pytest.raises(ValueError, match="saved without"):
        loaded.plot_diagnostics()
    assert len(plt.get_fignums()) == 1


def test_responses_have_a_column_for_each_shock(fit):
    options = {"orthogonal": True, "cumulative": True, "level": 0.5}
    figure, bands = fit.plot_impulse_response(4, **options), fit.impulse_response(4, **options)
    for (i, j), axes in np.ndenumerate(np.reshape(figure.axes, (2, 2))):
        np.testing.assert_array_equal(axes.lines[-1].get_ydata(), bands.mean[:, i, j])
        assert set(band(axes)) == {*bands.lower[:, i, j], *bands.upper[:, i, j]}


def test_diagnostics_of_a_long_series_with_gaps_keep_the_outlier(fit):
    rows = oracle.sample(0, fit.params, 4500)
    rows[3000, 0], rows[100:200], rows[7, 1] = 500, np.nan, np.nan
    longer = fit.update(rows)
    over_time, correlations, quantiles = longer.plot_diagnostics(6).axes[:3]
    peak = np.nanmax(longer.residuals()[:, 0]) / fit.coef["sigma"][0, 0] ** 0.5
    for axes in (over_time, quantiles):
        assert np.nanmax(axes.lines[-1].get_ydata()) == pytest.approx(peak)
    tops = [segment[1, 1] for segment in correlations.collections[-1].get_segments()]
    np.testing.assert_allclose(tops, longer.diagnose(6).cross_correlation.value[:, 0, 0])


@pytest.mark.parametrize("names", [["<b>x</b>", "$a_$"], ["=1+1", "$x^2$"]])
def test_names_stay_text(names):
    fit = jv.fit(pd.DataFrame(Y, columns=names), (1, 0))
    for figure in (fit.plot_forecast(3), fit.plot_diagnostics(), fit.plot_impulse_response(3)):
        picture = io.StringIO()
        with plt.rc_context({"svg.fonttype": "none"}):
            figure.savefig(picture, format="svg")
        for name in names:
            assert f">{name.replace('<', '&lt;').replace('>', '&gt;')}</text>" in picture.getvalue()


def test_without_matplotlib_the_message_says_what_to_install(fit, monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib", None)
    monkeypatch.delitem(sys.modules, "jaxvarma._reports.plots", raising=False)
    with pytest.raises(ImportError, match="pip install matplotlib"):
        fit.plot_forecast(3)

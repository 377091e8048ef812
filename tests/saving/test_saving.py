import datetime
import json
import os
import pickle
import pickletools
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from dateutil import tz
from numpy.testing import assert_allclose

import jaxvarma as jv
from tests import oracle

NAG = oracle.shipped("nag").set_axis(pd.period_range("2000Q1", periods=48, freq="Q"))
FIXTURES = oracle.ROOT / "tests" / "saving" / "saved"


@pytest.fixture(scope="module")
def fit():
    return jv.fit(NAG, (1, 0), fixed={"phi1[w2,w1]": 0})


@pytest.mark.parametrize("data", [False, True])
def test_a_loaded_fit_summarises_forecasts_and_updates_identically(fit, data, tmp_path):
    fit.save(tmp_path / "fit.json", data)
    loaded = jv.load(tmp_path / "fit.json")
    assert loaded.summary() == fit.summary()
    assert np.array_equal(loaded.cov_params, fit.cov_params)
    assert loaded.forecast(3).upper.equals(fit.forecast(3).upper)
    assert loaded.update([1, 2]).forecast(3).upper.equals(fit.update([1, 2]).forecast(3).upper)
    loaded.save(tmp_path / "again.json", data)
    assert (tmp_path / "again.json").read_text() == (tmp_path / "fit.json").read_text()
    if data:
        assert loaded.residuals().equals(fit.residuals())
    else:
        assert (tmp_path / "fit.json").stat().st_size < 4000
        with pytest.raises(ValueError, match="data=True"):
            loaded.residuals()


@pytest.mark.parametrize("data", [False, True])
def test_many_fits_with_a_bad_member(data, tmp_path):
    with pytest.warns(jv.FitWarning):
        fits = jv.fit_many({"a": NAG, ("b", 1): NAG[:30], 7: NAG * 0, "d": "text"}, (1, 0))
    fits.save(tmp_path / "fits.json", data)
    loaded = jv.load(tmp_path / "fits.json")
    assert loaded.table().equals(fits.table())
    assert np.array_equal(loaded.forecast(2).mean, fits.forecast(2).mean, equal_nan=True)
    assert loaded["b", 1].summary() == fits[1].summary()


@pytest.mark.filterwarnings("ignore::jaxvarma.FitWarning")
@pytest.mark.parametrize(
    "zone",
    [
        tz.tzutc(),
        tz.tzoffset(None, -12600),
        datetime.timezone(datetime.timedelta(hours=2), "plant"),
        datetime.timezone(datetime.timedelta(hours=1), "Europe/London"),
    ],
)
@pytest.mark.parametrize("absent", [[48], [3]])
def test_dates_in_a_zone_without_a_usable_name_come_back(zone, absent, tmp_path):
    index = pd.date_range("2020-01-01", periods=49, tz=zone).delete(absent)
    fit = jv.fit(NAG.set_axis(index), (1, 0))
    fit.save(tmp_path / "fit.json", data=True)
    loaded = jv.load(tmp_path / "fit.json")
    for found, expected in (
        (loaded.fitted(), fit.fitted()),
        (loaded.forecast(2).mean, fit.forecast(2).mean),
    ):
        assert list(map(str, found.index)) == list(map(str, expected.index))


def test_a_pickle_names_nothing_private_and_loses_nothing(fit, tmp_path):
    fit.save(tmp_path / "fit.json")
    key = frozenset("ab")  # JSON would make text of it.
    for original in (fit, jv.load(tmp_path / "fit.json"), jv.fit_many({key: NAG}, (1, 0))):
        content = pickle.dumps(original)
        names = [word for _, word, _ in pickletools.genops(content) if isinstance(word, str)]
        assert not [name for name in names if name.startswith("jaxvarma.")]
        copy = pickle.loads(content)
        assert copy.table().equals(original.table())
        assert np.array_equal(copy.forecast(3).upper, original.forecast(3).upper)
    assert copy.ids == [key]
    assert copy[0].residuals().equals(original[0].residuals())


def test_pickles_of_the_first_release_open():
    fit, without_data, fits = pickle.loads((FIXTURES / "pickles_v1.bin").read_bytes())
    for one in (fit, without_data):
        assert round(one.loglike, 2) == -202.80
        assert_allclose(one.forecast(2).mean, [[7.82, 10.31], [7.28, 9.25]], atol=0.006)
        assert "Hosking" in one.summary()
    assert_allclose(fit.fitted() + fit.residuals("prediction"), NAG)
    assert (fits.ids, list(fits.status)) == (["a", "b"], [jv.Status.CONVERGED, jv.Status.BAD_DATA])
    assert_allclose(fits.forecast(1).mean[0], jv.forecast(fits[0].params, NAG.to_numpy(), 1).mean)


@pytest.mark.parametrize("name", ["auto_v2", "steps_v3", "everyday_v3", "nightly_v3"])
def test_nor_do_seasons_priors_and_preprocessing_put_private_names_in_a_pickle(name):
    original = jv.load(FIXTURES / f"{name}.json")
    content = pickle.dumps(original)
    assert b"jaxvarma._" not in content
    assert pickle.loads(content).table().equals(original.table())


def old_pickle(name):
    """Return one of the pickles that the release with format version 3 wrote."""
    return pickle.loads((FIXTURES / "pickles_v3.bin").read_bytes())[name]


def test_pickled_objects_open_after_their_modules_have_moved():
    status, warning, params, *settings = pickle.loads(old_pickle("objects"))
    assert status is jv.Status.BOUNDARY
    assert (type(warning), str(warning)) == (jv.FitWarning, "a message")
    assert type(params) is jv.Params
    calendar = jv.Calendar(holidays={"fair": ["2020-01-02"]})
    assert settings == [calendar, jv.Echelon((1, 0)), jv.ErrorCorrection(1, 0, 1), jv.Factors(1)]
    for name in ("steps_v3", "nightly_v3"):
        saved = jv.load(FIXTURES / f"{name}.json")
        assert pickle.loads(old_pickle(name)).table().equals(saved.table())


def test_an_old_pickle_opens_before_jaxvarma_is_imported():
    code = "import pickle, sys; print(pickle.load(sys.stdin.buffer)[0])"
    done = subprocess.run(
        [sys.executable, "-c", code], input=old_pickle("objects"), capture_output=True
    )
    assert done.stdout.strip() == b"BOUNDARY", done.stderr


def test_an_old_pickle_of_an_sktime_forecaster_predicts_as_it_did():
    pytest.importorskip("sktime")
    forecaster, predicted = pickle.loads(old_pickle("sktime"))
    assert_allclose(forecaster.predict([1, 2]), predicted, 1e-8)
    assert forecaster.clone().get_params()["bounds"] is None


def test_version_1_files_open():
    fit = jv.load(FIXTURES / "fit_v1.json")
    assert round(fit.loglike, 2) == -202.80
    assert_allclose(fit.forecast(2).mean, [[7.82, 10.31], [7.28, 9.25]], atol=0.006)
    later = fit.update([[8.1, 10.2], [8.5, 10.0]]).forecast(1).mean
    assert_allclose(later.loc[pd.Period("2012Q3")], [7.8, 9.08], atol=0.006)
    fits = jv.load(FIXTURES / "fits_v1.json")
    assert list(fits.status) == [jv.Status.CONVERGED, jv.Status.BAD_DATA]
    assert_allclose(fits.loglike[0], oracle.loglike(fits[0].params, NAG), 1e-10)
    assert_allclose(fits[0].fitted() + fits[0].residuals("prediction"), NAG)


@pytest.mark.parametrize(
    ("name", "loglike", "upper"),
    [
        ("auto", -194.8547, [11.8569, 13.9758]),  # by the exact law of a sum of t shocks
        ("echelon", -208.0644, [10.5816, 13.7105]),
        ("error_correction", -201.0114, [12.9125, 15.4901]),
        ("custom", -203.2441, [11.2636, 14.094]),
        ("aggregate", -164.1224, [5.7008, 14.1259]),
    ],
)
def test_version_2_files_open_and_answer_as_when_they_were_saved(name, loglike, upper):
    fit = jv.load(FIXTURES / f"{name}_v2.json")
    assert f"{loglike:.2f}" in fit.summary()
    assert_allclose(fit.update([8.0, 10.0]).forecast(2).upper.iloc[1], upper, atol=1e-4)
    assert np.isfinite(fit.impulse_response(2).stderr).all()


@pytest.mark.parametrize(
    ("name", "loglike", "row", "upper"),
    [
        ("everyday", -1344.4529, [49, 0], [41, 0]),
        ("steps", -200.596, [19, 22], [24.1146, 25.1065]),
        ("seasons", -192.8172, [9, 12], [13.1714, 12.5561]),
        ("garch", -196.7106, [9, 12], [14.0798, 16.9882]),
        ("levels", -192.4472, [8, 11], [10.5609, 14.3029]),
        ("factors", -328.9148, [np.nan, 1, 1, 1, 1], [0.9607, 2.0823]),
    ],
)
def test_version_3_files_open_and_answer_as_the_unsaved_fits_did(name, loglike, row, upper):
    fit = jv.load(FIXTURES / f"{name}_v3.json")
    assert f"{loglike:.2f}" in fit.summary()
    assert_allclose(fit.update(row).forecast(2).upper.iloc[1, :2], upper, atol=1e-4)


def test_a_version_3_panel_whose_members_have_their_own_models_opens():
    fits = jv.load(FIXTURES / "nightly_v3.json")
    today = {"store": ["north", "kiosk", "new"], "day": pd.Timestamp("2024-12-20")}
    table = fits.update(pd.DataFrame(today | {"sales": [30, 2, 4]})).forecast(1).table()
    assert list(table.id) == today["store"]
    assert_allclose(table["q0.9"], [57, 5, 6.4185], atol=1e-4)


def later_v4(name, fit):
    """Return upper limits after new rows, which for a population bring a new member."""
    if name == "noise":
        return np.asarray(fit.update([8.0, 10.0]).forecast(2).upper)
    if name == "drivers":
        return np.asarray(fit.update([90], exog=[40]).forecast(3, exog=np.zeros((3, 1))).upper)
    rows = pd.DataFrame({"who": ["p0", "new"], "t": 30, "y": [5.0, 9.0], "z": [0, 1]})
    return fit.update(rows).forecast(1).upper


@pytest.mark.filterwarnings("ignore::jaxvarma.FitWarning")
@pytest.mark.parametrize(
    ("name", "upper"),
    [
        ("noise", [10.7991, 13.8348, 11.2975, 14.0897]),
        ("drivers", [109, 0, 89]),
        ("population", [7.9013, 10.6809, 9.7278, 15.057, 10.0808, 12.9614, 13.4377]),
    ],
)
def test_version_4_files_open_and_answer_as_the_unsaved_fits_did(name, upper):
    assert json.loads((FIXTURES / f"{name}_v4.json").read_text())["version"] == 4
    assert_allclose(later_v4(name, jv.load(FIXTURES / f"{name}_v4.json")).ravel(), upper, atol=2e-3)


@pytest.mark.filterwarnings("ignore::jaxvarma.FitWarning")
def test_a_version_4_catalogue_opens_and_takes_a_new_member():
    path = FIXTURES / "catalogue_v4.json"
    assert json.loads(path.read_text())["version"] == 4
    rows = pd.DataFrame({"shop": ["N", "S", "W"], "item": "tea", "sales": [60, 55, 20]})
    ahead = jv.load(path).update(rows.assign(month=pd.Timestamp("2024-01-01"))).forecast(1)
    assert_allclose(ahead.mean.ravel(), [56.16, 51.53, 55.5, 27.8, 211.1, 20.11], rtol=2e-3)
    # Processors rank tied paths in different orders, which can move a quantile by a count.
    assert_allclose(ahead.upper.ravel(), [75, 128, 75, 98, 328, 39], atol=1)


@pytest.mark.parametrize(
    ("harm", "message"),
    [
        (lambda text: text[:200], "damaged"),
        (lambda text: "", "damaged"),
        (lambda text: "[1]", "not a fit saved by"),
        (lambda text: text.replace("-202.8", "-102.8"), "checksum"),
        (lambda text: json.dumps(json.loads(text) | {"version": 5}), "version 5.*upgrade"),
    ],
)
def test_damaged_and_newer_files_are_refused(harm, message, tmp_path):
    (tmp_path / "fit.json").write_text(harm((FIXTURES / "fit_v1.json").read_text()))
    with pytest.raises(ValueError, match=message):
        jv.load(tmp_path / "fit.json")


def test_a_failed_save_leaves_the_old_file(fit, tmp_path, monkeypatch):
    (tmp_path / "fit.json").write_text("old")

    def full(_):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(OSError, match="No space"):
        fit.save(tmp_path / "fit.json")
    assert [path.read_text() for path in tmp_path.iterdir()] == ["old"]

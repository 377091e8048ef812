"""Two jobs that load, update and save one file."""

import numpy as np
import pandas as pd
import pytest

import jaxvarma as jv

Y = pd.Series(np.random.default_rng(0).normal(size=63), pd.date_range("2024", periods=63))


@pytest.fixture(params=["one", "many"])
def job(request, tmp_path):
    """The saved file, and a function that takes row `i` into a fit."""
    path, is_one = tmp_path / "store.json", request.param == "one"
    (jv.auto(Y[:60]) if is_one else jv.auto_many({"a": Y[:60]})).save(path, data=True)
    return path, lambda fit, i: fit.update(Y[i : i + 1] if is_one else {"a": Y[i : i + 1]})


def test_saving_over_another_jobs_rows_is_refused(job, tmp_path):
    path, later = job
    first, second = jv.load(path), jv.load(path)
    later(later(first, 60), 61).save(path, data=True)
    saved, link = path.read_bytes(), tmp_path / "link.json"
    link.symlink_to(path)
    for stale in (second, later(second, 60), first):
        for name in (path, link):
            with pytest.raises(ValueError, match="has changed since this fit was loaded"):
                stale.save(name, data=True)
    assert path.read_bytes() == saved
    second.save(tmp_path / "other.json")
    path.unlink()
    second.save(path)
    assert jv.load(path).nobs == 60


def test_a_job_may_save_over_its_own_work(job):
    path, later = job
    loaded = jv.load(path)
    for _ in range(2):  # as when a notebook's cell is run again
        (one := later(loaded, 60)).save(path, data=True)
    two = later(one, 61)
    one.save(path)
    two.save(path)
    later(two, 62).save(path)
    assert jv.load(path).nobs == 63
    jv.auto(Y[:50]).save(path)  # New estimates replace whatever is there.
    assert jv.load(path).nobs == 50

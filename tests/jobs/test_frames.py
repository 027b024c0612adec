"""Every result is a DataFrame, and a table in a notebook."""

import dataclasses
import sys
from pathlib import Path
from xml.etree import ElementTree

import jax
import numpy as np
import pytest

import mljax

FIT, STUDY = mljax.load(Path(__file__).parents[1] / "stored" / "result-2.json")


def table_in(result):
    rows = ElementTree.fromstring(result._repr_html_()).iter("tr")
    return [[cell.text for cell in row] for row in rows]


def test_a_fit_has_a_row_for_each_parameter():
    row = FIT.to_pandas().loc["g_K"]
    assert [row.estimate, row.se, row.low, row.high] == [FIT.params.g_K, FIT.se["g_K"], *FIT.interval["g_K"]]
    assert row.unit == "mS/cm2" and not FIT.to_pandas().free["C"] and FIT.to_pandas().free["gain"]
    assert ["g_K", f"{FIT.params.g_K:.4g}"] in [cells[:2] for cells in table_in(FIT)]
    assert "<script" not in dataclasses.replace(FIT, source="<script>", notes=["<script>"])._repr_html_()


def test_a_study_has_a_row_for_each_replicate_and_shows_its_summary():
    frame = STUDY.to_pandas()
    np.testing.assert_array_equal(frame[STUDY.free], STUDY.estimates)
    np.testing.assert_array_equal(
        frame.measurement_noise_estimate, STUDY.auxiliary["measurement_noise"]["value"]
    )
    assert frame.status.tolist() == STUDY.status and "coverage" in table_in(STUDY)[0]


def test_a_prediction_has_a_row_for_each_sweep():
    (sweep,), frame = FIT.prediction.sweeps, FIT.prediction.to_pandas()
    assert (frame.recorded_spikes[0], frame.stop_ms[0]) == (sweep["recorded_spikes"], sweep["window_ms"][1])
    assert len(table_in(FIT.prediction)) == 2


@pytest.mark.usefixtures("unoptimised")
def test_paths_filters_profiles_and_pure_estimates():
    run = mljax.simulate(duration=10, paths=2)
    np.testing.assert_array_equal(run.to_pandas().query("path == 1").V_mV, run.voltage[1])
    filtered = mljax.filter(run.voltage[0], dt=0.1, bands=False)
    np.testing.assert_array_equal(filtered.to_pandas().ess, filtered.ess)
    profile = mljax.Profile("g_K", np.arange(3.0), -np.arange(3.0), 0.0, 1.0)
    assert profile.to_pandas().log_likelihood.tolist() == [0, -1, -2]
    one = mljax.Estimate(mljax.PAPER, {"phi": 0.1}, {"phi": np.array([1, 2])}, {}, 0)
    batch = jax.tree.map(lambda x: np.stack([x] * 3), one)
    assert batch.to_pandas().phi_high.tolist() == [2, 2, 2]
    assert [len(table_in(result)) for result in (run, filtered, profile, batch)] == [21, 21, 4, 4]


def test_pandas_is_optional(monkeypatch):
    monkeypatch.setitem(sys.modules, "pandas", None)
    assert table_in(FIT)
    with pytest.raises(ImportError, match="pip install pandas"):
        FIT.to_pandas()

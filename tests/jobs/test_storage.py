"""Files saved by earlier releases must keep opening. Never regenerate those in `stored/`; add to them."""

import csv
import dataclasses
import json
import shutil
import subprocess
import sys
import tracemalloc
import warnings
from pathlib import Path

import numpy as np
import pytest
from cells import HELD

import mljax
from mljax.jobs.study.study_result import studies_csv

STORED = Path(__file__).parents[1] / "stored"


def holds(new, old):
    """Is all of `old` in `new`?"""
    if isinstance(old, dict):
        return all(holds(new[key], value) for key, value in old.items())
    if isinstance(old, list):
        return len(new) == len(old) and all(map(holds, new, old))
    return new == old


def assert_saved_whole(results, stored, folder):
    """Saving what was loaded from `stored` loses none of it."""
    mljax.save(results, folder / "again.json")
    old, new = (json.loads(path.read_text())["result"] for path in (stored, folder / "again.json"))
    assert holds(new, old)


def test_version_1_result_opens_whole(tmp_path):
    fit, study = mljax.load(STORED / "result-1.json")
    assert fit.status == "ok" and fit.covariance.shape == (8, 8) and len(fit.traces[0].voltage) == 401
    assert study.interval.shape == (2, 8, 2) and study.truth == mljax.PAPER
    assert "g_K" in str(fit) and "RMSE" in str(study)
    assert_saved_whole([fit, study], STORED / "result-1.json", tmp_path)


@pytest.mark.filterwarnings("ignore:.*cannot show its neuron")
def test_version_1_checkpoint_is_resumed(tmp_path, monkeypatch):
    shutil.copytree(STORED / "checkpoint-1", tmp_path / "kept")
    monkeypatch.setattr("mljax.batch.mapping.launch", lambda *_: pytest.fail("the checkpoint was not used"))
    with pytest.warns(UserWarning, match="2 of 2 replicates .* other code .*0.1.0"):
        resumed = mljax.study(replicates=2, checkpoint=tmp_path / "kept")
    assert resumed.versions == {"mljax": "0.1.0"} and "other code" in str(resumed)
    np.testing.assert_array_equal(resumed.estimates, mljax.load(STORED / "result-1.json")[1].estimates)


def test_version_1_fit_checkpoint_is_resumed_and_says_so(tmp_path):
    shutil.copytree(STORED / "fit-checkpoint-1", tmp_path / "kept")
    stored = mljax.load(next((tmp_path / "kept").iterdir()))
    with pytest.warns(UserWarning, match="other code .*0.1.0"):
        resumed = mljax.fit(stored.traces[0].voltage, dt=0.1, params=HELD, checkpoint=tmp_path / "kept")
    assert (resumed.se, resumed.versions) == (stored.se, stored.versions)
    assert "other code" in resumed.warnings[0] and "g_K" in str(resumed)


def test_values_that_json_lacks_survive(tmp_path):
    study = mljax.load(STORED / "result-1.json")[1]
    study.se[0, :3] = np.nan, np.inf, -np.inf
    mljax.save(study, tmp_path / "odd.json")
    json.loads((tmp_path / "odd.json").read_text(), parse_constant=pytest.fail)
    np.testing.assert_array_equal(mljax.load(tmp_path / "odd.json").se, study.se)


@pytest.mark.parametrize(
    ("content", "words"),
    [
        ('{"format": "mljax", "format_version": 99}', "Upgrade"),
        ("[1]", "not a result"),
        ('{"format": "ml', "damaged"),
    ],
)
def test_other_files_are_refused(tmp_path, content, words):
    (tmp_path / "a.json").write_text(content)
    with pytest.raises(mljax.InputError, match=words):
        mljax.load(tmp_path / "a.json")


def test_a_failed_write_leaves_the_old_file(tmp_path, monkeypatch):
    def fail(_):
        raise OSError("the disk is full")

    (tmp_path / "a.json").write_text("old")
    monkeypatch.setattr("os.fsync", fail)
    with pytest.raises(OSError, match="full"):
        mljax.save(mljax.load(STORED / "result-1.json"), tmp_path / "a.json", overwrite=True)
    assert [(path.name, path.read_text()) for path in tmp_path.iterdir()] == [("a.json", "old")]


def test_a_large_study_is_written_whole_in_bounded_memory(tmp_path):
    small, rng, count = mljax.load(STORED / "result-1.json")[1], np.random.default_rng(0), 40_000
    shapes = {"estimates": (count, 8), "se": (count, 8), "interval": (count, 8, 2)}
    arrays = {name: np.exp(rng.normal(0, 9, shape)).astype("f") for name, shape in shapes.items()}
    arrays["se"][rng.random((count, 8)) < 0.01] = np.nan
    study = dataclasses.replace(
        small, status=["ok", "failed"] * 20_000, reason=[None, "a, b"] * 20_000, **arrays
    )
    tracemalloc.start()
    mljax.save(study, tmp_path / "result.json")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < (tmp_path / "result.json").stat().st_size / 2
    loaded = mljax.load(tmp_path)
    assert (loaded.status, loaded.reason) == (study.status, study.reason)
    for name, values in arrays.items():
        np.testing.assert_array_equal(getattr(loaded, name), values, strict=True)
    rows = list(csv.DictReader("".join(studies_csv([study])).splitlines()))
    assert (len(rows), rows[-1]["replicate"], rows[-1]["message"], rows[-1]["C"]) == (
        count,
        "39999",
        "a, b",
        "1.0",
    )
    np.testing.assert_array_equal([float(row["g_K_se"] or "nan") for row in rows], study.se[:, 2])
    np.testing.assert_array_equal([float(row["I_high"]) for row in rows], study.interval[:, 7, 1])


def test_version_2_result_opens_whole(tmp_path):
    fit, study = mljax.load(STORED / "result-2.json")
    assert fit.model.name == "adaptive" and fit.traces[0].current_unit == "pA" and "unseen" in str(fit)
    assert len(fit.prediction.sweeps) == 1 and fit.whole_cell["capacitance_pF"] > 0
    assert study.model == mljax.neuron("hodgkin-huxley") and "measurement_noise" in study.auxiliary
    mljax.export(fit, tmp_path / "cell.nml")
    assert_saved_whole([fit, study], STORED / "result-2.json", tmp_path)


@pytest.mark.filterwarnings("ignore:.*(other code|cannot show its neuron)")
def test_version_2_checkpoint_is_resumed(tmp_path, monkeypatch):
    shutil.copytree(STORED / "checkpoint-2", tmp_path / "kept")
    monkeypatch.setattr("mljax.batch.mapping.launch", lambda *_: pytest.fail("it was not used"))
    design = mljax.Design({"measurement_noise": 0.5}, duration=30)
    options = {"model": "hodgkin-huxley", "measurement_noise": "fit", "replicates": 2}
    resumed = mljax.study(design, checkpoint=tmp_path / "kept", **options)
    np.testing.assert_array_equal(resumed.estimates, mljax.load(STORED / "result-2.json")[1].estimates)


@pytest.mark.filterwarnings("ignore:.*other code")
@pytest.mark.parametrize("version", [1, 3])
def test_stored_checkpoints_are_found_under_another_layout(tmp_path, monkeypatch, version):
    shutil.copytree(STORED / f"checkpoint-{version}", tmp_path / "kept")
    monkeypatch.setattr("mljax.batch.mapping.launch", lambda *_: pytest.fail("it was not used"))
    with pytest.warns(UserWarning, match="cannot show its neuron"):
        resumed = mljax.study(replicates=2, memory_mib=1, checkpoint=tmp_path / "kept")
    np.testing.assert_array_equal(
        resumed.estimates, mljax.load(STORED / f"result-{version}.json")[1].estimates
    )


def test_version_3_result_opens_whole(tmp_path):
    fit, study = mljax.load(STORED / "result-3.json")
    assert (fit.steady_current, fit.recorded_dt) == (90, 0.1) and "steady at 90" in str(fit)
    assert_saved_whole([fit, study], STORED / "result-3.json", tmp_path)


def test_version_3_population_power_and_inputs_open_whole(tmp_path):
    stored = STORED / "result-3-groups-and-inputs.json"
    population, power, inputs = mljax.load(stored)
    assert "type=ko changes g_K by +39%" in str(population) and "4 animals of 2 cells" in str(power)
    assert len(inputs.estimate["excitation"]) == 301 and "does not separate" in str(inputs)
    assert_saved_whole([population, power, inputs], stored, tmp_path)


def test_an_earlier_fit_gets_its_steady_current_from_its_note(tmp_path):
    document = json.loads((STORED / "result-1.json").read_text())
    document["result"][0]["notes"].append("The injected current is steady at -1.5e+04, and is part of I.")
    (tmp_path / "result.json").write_text(json.dumps(document))
    assert mljax.load(tmp_path)[0].steady_current == -15_000
    assert mljax.load(STORED / "result-1.json")[0].steady_current is None


def test_version_4_posterior_opens_whole(tmp_path):
    fit, posterior = mljax.load(stored := STORED / "result-4-posterior.json")
    assert list(fit.joint_covariance) == list(posterior.draws) and posterior.draws["I"].shape == (16,)
    assert_saved_whole([fit, posterior], stored, tmp_path)


def test_version_4_clamp_opens_whole(tmp_path):
    (fit,) = mljax.load(stored := STORED / "result-4-clamp.json")
    assert fit.prediction.clamp["error"] < 0.1 and list(mljax.figures(fit))[:1] == ["clamp_unseen"]
    assert_saved_whole([fit], stored, tmp_path)


def test_version_4_comparison_and_stimulus_open_whole(tmp_path):
    comparison, stimulus = mljax.load(stored := STORED / "result-4-comparison.json")
    assert comparison.changed == "A" and "fell to 0.4" in str(comparison) and stimulus.time[-1] == 200
    assert list(mljax.figures(comparison) | mljax.figures(stimulus)) == [
        "sensitive_current",
        "sensitive_iv",
        "stimulus",
    ]
    assert_saved_whole([comparison, stimulus], stored, tmp_path)


def test_version_4_opens_whole_and_its_checkpoint_shows_its_neuron(tmp_path, monkeypatch):
    population, power, study = mljax.load(STORED / "result-4.json")
    assert "Without the odd cell" in str(population) and power.design["effect_spread"] == {"I": 0.1}
    assert (
        population.cells[0].traces[0].junction_potential == 10
        and "drug by animal" in population.effect_spreads
    )
    assert_saved_whole([population, power, study], STORED / "result-4.json", tmp_path)
    shutil.copytree(STORED / "checkpoint-4", tmp_path / "kept")
    monkeypatch.setattr("mljax.batch.mapping.launch", lambda *_: pytest.fail("it was not used"))
    with warnings.catch_warnings(action="ignore"):  # about other code
        resumed = mljax.study(replicates=2, checkpoint=tmp_path / "kept")
    np.testing.assert_array_equal(resumed.estimates, study.estimates)
    assert "cannot show" not in " ".join(resumed.warnings)


def test_saving_and_reporting_do_not_wait_for_scipys_statistics():
    code = "import sys, mljax.jobs.storage, mljax.jobs.reports; sys.exit('scipy.stats' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code], check=False).returncode == 0

"""Files saved by earlier releases must keep opening. Never regenerate those in `stored/`; add to them."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest

import mljax

STORED = Path(__file__).parent / "stored"


def test_version_1_result_opens_whole(tmp_path):
    fit, study = mljax.load(STORED / "result-1.json")
    assert fit.status == "ok" and fit.covariance.shape == (8, 8) and len(fit.traces[0].voltage) == 401
    assert study.interval.shape == (2, 8, 2) and study.truth == mljax.PAPER
    assert "g_K" in str(fit) and "RMSE" in str(study)
    mljax.save([fit, study], tmp_path / "again.json")
    old, new = (
        json.loads(path.read_text())["result"] for path in (STORED / "result-1.json", tmp_path / "again.json")
    )
    assert all(before.items() <= after.items() for before, after in zip(old, new, strict=True))


def test_version_1_checkpoint_is_resumed(tmp_path, monkeypatch):
    shutil.copytree(STORED / "checkpoint-1", tmp_path / "kept")
    monkeypatch.setattr(
        "mljax.batch.mapping.run_chunk", lambda *_: pytest.fail("the checkpoint was not used")
    )
    resumed = mljax.study(replicates=2, checkpoint=tmp_path / "kept")
    np.testing.assert_array_equal(resumed.estimates, mljax.load(STORED / "result-1.json")[1].estimates)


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

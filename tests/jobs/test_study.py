from functools import cache

import jax
import numpy as np
import pytest

import mljax
from mljax.model.library.morris_lecar import PAPER_FREE


@cache
def default_study():
    return mljax.study(replicates=400)


def test_accuracy_and_coverage_in_the_papers_design():
    summary = default_study().summary
    ratios = [summary["parameters"][name]["rmse"] / summary["paper"][name]["rmse"] for name in PAPER_FREE]
    assert summary["ok"] >= 320
    assert sum(summary["flagged"].values()) == 400 - summary["ok"]
    assert max(ratios) <= 1.4 and np.mean(np.log(ratios)) <= 0
    assert min(entry["coverage"] for entry in summary["parameters"].values()) >= 0.88


def test_study_is_the_pure_replicate_mapped_over_indices():
    found, study = mljax.replicate(jax.random.fold_in(jax.random.key(0), 2)), default_study()
    assert mljax.STATUSES[found.status] == study.status[2]
    assert (
        np.abs([found.params[name] for name in study.free] - study.estimates[2]) < 0.1 * study.se[2]
    ).all()


def test_bootstrap_removes_the_bias_of_phi():
    plain, corrected = default_study(), mljax.study(replicates=96, method="direct", bootstrap=20)
    both = plain.ok[:96] & corrected.ok
    bias = plain.summary["parameters"]["phi"]["mean"] - 0.04
    shift = (corrected.estimates - plain.estimates[:96])[both, PAPER_FREE.index("phi")]
    error = np.hypot(shift.std() / both.sum() ** 0.5, plain.summary["parameters"]["phi"]["mean_mc_error"])
    assert bias < -4 * error
    assert abs(bias + shift.mean()) < 4 * error


def test_grid_of_designs():
    designs = [mljax.Design(), mljax.Design(duration=800, dt=0.2), mljax.Design({"g_K": 0.5, "I": 5.5})]
    short, long, other = mljax.study(designs, replicates=32, method="direct")
    ok = short.ok & default_study().ok[:32]
    assert ok.sum() >= 24
    assert np.median(np.abs(short.estimates - default_study().estimates[:32])[ok] / short.se[ok]) < 0.1
    assert (
        long.summary["parameters"]["g_Ca"]["median_se"]
        < 0.65 * short.summary["parameters"]["g_Ca"]["median_se"]
    )
    assert other.truth.g_K == 0.5 and other.summary["paper"] == {}
    assert other.summary["parameters"]["g_K"]["mean"] > short.summary["parameters"]["g_K"]["mean"]


def test_command_prints_saves_and_does_not_overwrite(cli, tmp_path):
    shown = cli("study", "--replicates", 16, "--out", "run")
    assert shown.code == 0
    assert all(word in shown.out for word in ("RMSE", "coverage", "Table 4", "flagged"))
    assert {path.name for path in (tmp_path / "run").iterdir()} == {
        "result.json",
        "estimates.csv",
        "estimates.png",
    }
    document = cli("study", "--replicates", 16, "--json").json
    assert mljax.load("run").to_dict() == document
    assert len(document["truth"]) == len(document["replicates"][0]["params"]) == 15
    np.testing.assert_array_equal(mljax.load("run").estimates, default_study().estimates[:16])
    again = cli("study", "--replicates", 16, "--out", "run")
    assert again.code == 2 and "--overwrite" in again.err


def test_damaged_or_foreign_checkpoints_are_not_used(tmp_path):
    first = mljax.study(replicates=32, checkpoint=tmp_path)
    damaged = next(tmp_path.iterdir())
    damaged.write_bytes(damaged.read_bytes()[:200])
    np.testing.assert_array_equal(mljax.study(replicates=32, checkpoint=tmp_path).estimates, first.estimates)
    assert not np.allclose(mljax.study(replicates=32, seed=1, checkpoint=tmp_path).estimates, first.estimates)


def test_chunks_may_be_restored_in_part(tmp_path):
    whole = mljax.study(replicates=128, checkpoint=tmp_path)
    chunks = sorted(tmp_path.iterdir())
    assert len(chunks) >= 4
    for path in chunks[::2]:
        path.unlink()
    np.testing.assert_array_equal(mljax.study(replicates=128, checkpoint=tmp_path).estimates, whole.estimates)
    assert sorted(tmp_path.iterdir()) == chunks


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"free": ["C"]}, "ratios"),
        ({"free": ["V_L", "I"]}, "g_L \\* V_L \\+ I"),
        ({"free": ["gk"]}, "Did you mean g_K"),
        ({"replicates": 0}, "whole number"),
        ({"particle": 3}, "Unknown option"),
        ({"method": "direct", "particles": 3}, "only SAEM"),
        ({"bounds": {"phi": (1, 0.1)}}, "low < high"),
        ({"bounds": {"V1": (0, 1)}}, "not free"),
        ({"phi_step": "printed"}, "euler"),
        ({"u0": 1.5}, "between 0 and 1"),
        ({"design": mljax.Design(dt=0)}, "must be positive"),
        ({"design": mljax.Design({"sigma": 2})}, "from 0 to 1"),
    ],
)
def test_wrong_options_are_explained(options, words):
    with pytest.raises(mljax.OptionError, match=words):
        mljax.study(**options)


def test_checkpoints_of_other_code_are_named_in_the_result(tmp_path, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr("mljax.provenance._DIGEST", "other")
        mljax.study(replicates=16, checkpoint=tmp_path)
    with pytest.warns(UserWarning, match="16 of 32 replicates .*source other"):
        mixed = mljax.study(replicates=32, checkpoint=tmp_path)
    (other,) = mixed.to_dict()["other_code"]
    assert other["replicates"] == [[0, 16]] and other["versions"]["source"] == "other"
    assert mixed.versions == default_study().versions and not default_study().warnings


@pytest.mark.parametrize(("first", "then"), [(1, None), (None, 1)])
def test_checkpoints_are_found_under_another_memory_budget(tmp_path, monkeypatch, first, then):
    whole = mljax.study(replicates=20, memory_mib=first, checkpoint=tmp_path)
    monkeypatch.setattr("mljax.batch.mapping.launch", lambda *_: pytest.fail("it was computed again"))
    resumed = mljax.study(replicates=20, memory_mib=then, checkpoint=tmp_path)
    np.testing.assert_array_equal(resumed.estimates, whole.estimates)


def test_only_the_replicates_that_no_checkpoint_holds_are_computed(tmp_path):
    mljax.study(replicates=3, memory_mib=1, checkpoint=tmp_path)
    counts = []
    resumed = mljax.study(replicates=32, checkpoint=tmp_path, progress=lambda done, _: counts.append(done))
    assert (counts[0], counts[-1]) == (3, 32) and resumed.status == default_study().status[:32]
    assert np.nanmedian(np.abs(resumed.estimates - default_study().estimates[:32]) / resumed.se) < 0.01


def test_a_study_that_its_time_step_biases_says_so():
    with pytest.warns(UserWarning, match="biased, by up to .* smaller --dt"):
        coarse = mljax.study(mljax.Design(mljax.TURTLE, duration=800, dt=0.4), replicates=32, method="direct")
    assert "biased" in str(coarse)

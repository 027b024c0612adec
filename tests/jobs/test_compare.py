"""Comparisons of cells whose change is known, and which were worked out without mljax where that matters."""

import csv
import dataclasses
import tomllib
from functools import cache
from types import SimpleNamespace
from unittest import mock

import numpy as np
import pytest
from cells import adapting_cell
from clamps import (
    CHANNEL_FILE,
    TRUTH,
    channel,
    channel_current,
    channel_sweeps,
    circuit_sweeps,
    clamped,
    steps,
)
from scipy import stats

import mljax
from mljax.jobs.compare import weighing
from mljax.jobs.compare.answers import verdict_of
from mljax.jobs.compare.currents_evidence import SIZES, evidence_of
from mljax.jobs.compare.hypotheses import Hypothesis
from mljax.jobs.compare.size_curves import Curve
from mljax.jobs.compare.spike_changes import spike_changes
from mljax.model.kinds import kinds_of
from mljax.recordings.landmarks import find_landmarks

TIME = 0.1 * np.arange(6000)
CURRENTS = np.outer([-200, 80, 250, 400], (TIME >= 100) & (TIME < 500))


def cell(seed, offset=0.0, currents=CURRENTS, **factors):
    voltages = adapting_cell(np.pad(currents, ((0, 0), (3000, 0))), seed=seed, **factors)[:, 3000:] + offset
    return [
        mljax.Trace(v, 0.1, i, sweep=k, current_unit="pA")
        for k, (v, i) in enumerate(zip(voltages, currents, strict=True))
    ]


@cache
def control():
    return cell(0)


@cache
def without_sag():
    return mljax.compare(control(), cell(1, offset=1.0, h_factor=0.3))


def holds(one, truth):
    return one["interval"][0] < truth < one["interval"][1]


def test_a_block_in_a_foreign_cell_is_named():
    found = without_sag()
    assert found.changed == "H" and next(iter(found.candidates)) == "H"
    assert found.candidates["H"]["interval"][1] < 0.8
    assert abs(found.drift["offset_mV"]["value"] - 1) < 0.5
    chances = [*(one["probability"] for one in found.candidates.values()), *found.others.values()]
    assert sum(chances) == pytest.approx(1)


@pytest.mark.parametrize(("name", "kind"), [("g_Na", "sodium"), ("g_K", "fast potassium")])
def test_a_block_in_the_models_own_cell_is_sized(name, kind):
    neuron, time = dataclasses.replace(mljax.neuron("hodgkin-huxley"), gain=0.1), 0.05 * np.arange(4001)
    options = {"model": neuron, "dt": 0.05, "duration": 200, "u0": None, "measurement_noise": 0.1}

    def sweeps(factor):
        params = {name: factor * neuron.params[name], "I": 0, "gamma": 0.2}
        currents = np.outer([-50, 100, 250], (time > 30) & (time < 150))
        runs = (
            mljax.simulate(params, current=x, seed=k + round(10 * factor), **options)
            for k, x in enumerate(currents)
        )
        return [
            mljax.Trace(run.voltage, 0.05, x, current_unit="pA")
            for run, x in zip(runs, currents, strict=True)
        ]

    found = mljax.compare(sweeps(1), sweeps(0.7), model=neuron)
    assert found.changed == kind and holds(found.candidates[kind], 0.7)
    assert np.ptp(found.candidates[kind]["interval"]) < 0.3


def test_the_sensitive_current_is_the_one_that_was_lost():
    sweep = without_sag().sweeps[0]
    late = np.flatnonzero(sweep["time"] < 490)[-1]
    voltage = sweep["voltage"][late] - 1
    lost = 0.7 * 100 * 0.05 * (voltage + 30) / (1 + np.exp((voltage + 80) / 8))
    assert abs(sweep["current"][late] - lost) < 2 * sweep["sd"][late] < abs(lost)
    curve = without_sag().iv_curves["current"]
    assert abs(np.interp(voltage + 1, curve["voltage"], curve["current"]) / lost - 1) < 0.3


def test_drift_is_no_block():
    found = mljax.compare(control(), cell(2, offset=-1.5, leak_factor=1.03))
    assert found.changed in ("nothing", None) and max(found.others, key=found.others.get) == "nothing"
    assert found.others["nothing"] > max(one["probability"] for one in found.candidates.values())


def test_a_silenced_cell_has_lost_its_sodium():
    after = cell(3, sodium_factor=0.02)
    assert max(one.voltage.max() for one in after) < -20
    found = mljax.compare(control(), after)
    assert found.changed == "sodium" and found.candidates["sodium"]["factor"] < 0.5 and not found.spike


def test_a_comparison_is_saved_drawn_and_printed(tmp_path):
    found = dataclasses.replace(without_sag(), sources={"before": "<b>x</b>.abf", "after": "y.abf"})
    mljax.save(found, tmp_path / "result.json")
    again = mljax.load(tmp_path)
    assert again.to_dict() == found.to_dict() and "The H current fell" in str(again)
    mljax.write_report(again, tmp_path / "report.html")
    page = (tmp_path / "report.html").read_text()
    assert page.count("<img") == 2 and "<b>x" not in page and "&lt;b&gt;x" in page
    assert list(again.to_pandas()["kind"]) == list(found.candidates)


def compared_channel(after, **options):
    return mljax.compare(
        channel_sweeps(), channel_sweeps(TRUTH | after, seed=1), model=channel(), subtracted=True, **options
    )


def test_a_clamped_channel_with_its_washout():
    found = compared_channel({"g_Kv": 10.0}, washout=channel_sweeps(TRUTH | {"g_Kv": 22.5}, seed=2))
    assert found.changed == "A" and list(found.candidates) == ["A"]
    assert found.candidates["A"]["factor"] == pytest.approx(0.4, abs=0.03) and holds(found.washout["A"], 0.9)
    sweep, command = found.sweeps[-1], steps()[-1]
    lost = np.interp(sweep["time"], 0.1 * np.arange(len(command)), 0.6 * channel_current(command))
    charges = [np.trapezoid(x, sweep["time"]) for x in (sweep["current"], lost)]
    assert charges[0] == pytest.approx(charges[1], rel=0.03)


def test_a_shift_of_the_gating_is_told_from_a_block():
    model = mljax.Neuron.from_dict(tomllib.loads(CHANNEL_FILE))
    after = channel_sweeps(TRUTH | {"a_half": -18.0, "b_half": -30.0}, seed=1)
    found = mljax.compare(channel_sweeps(), after, model=model, subtracted=True)
    shift = found.candidates["A"]["shift"]
    assert "shift" in found.verdict and shift["probability"] > 0.8 and 5 < shift["mV"] < 15


def test_a_leak_is_told_from_a_new_access_resistance():
    levels = -90.0, -50.0
    before = circuit_sweeps(levels, rest=-65)
    found = mljax.compare(before, circuit_sweeps(levels, rest=-65, access=14, membrane=1000), model="passive")
    assert found.changed == "leak" and holds(found.candidates["leak"], 0.5)
    assert found.drift["access_factor"]["value"] == pytest.approx(1.4, rel=0.05)
    assert (
        mljax.compare(before, circuit_sweeps(levels, rest=-65, access=14), model="passive").changed
        == "nothing"
    )


@pytest.mark.slow
def test_a_whole_cell_in_voltage_clamp_whose_usual_model_would_escape_it():
    def sweeps(factor, seed):
        params = {"gain": 0.01, "I": 0, "g_H": 0.1 * factor, "g_Na": 0, "g_NaP": 0}
        options, random = (
            {"model": "adaptive", "dt": 0.1, "access_MOhm": 10, "filter_kHz": 3},
            np.random.default_rng(seed),
        )
        commands = steps([-110.0, -90, -60, -45], -70.0, (50, 450), 600)
        return [
            clamped(x, random.normal(mljax.simulate(params, command=x, **options).current, 3))
            for x in commands
        ]

    found = mljax.compare(sweeps(1, 0), sweeps(0.4, 1))
    assert found.changed == "H" and holds(found.candidates["H"], 0.4)


def test_the_check_blocks_the_fitted_cell():
    found = compared_channel({"g_Kv": 10.0}, check=2, check_factor=0.3)
    assert found.recovery == {
        "nothing": {"factor": 1.0, "runs": 2, "right": 2, "wrong": 0, "missed": 0, "undecided": 0},
        "A": {"factor": 0.3, "runs": 2, "right": 2, "wrong": 0, "missed": 0, "undecided": 0},
    }


def test_little_memory_changes_nothing(accelerated):
    whole, apart = (compared_channel({"g_Kv": 10.0}, memory_mib=x).candidates["A"] for x in (None, 0.01))
    assert whole["factor"] == pytest.approx(apart["factor"], rel=1e-3) == pytest.approx(0.4, abs=0.03)


def test_the_command(cli, tmp_path):
    (tmp_path / "kv.toml").write_text(CHANNEL_FILE)
    for name, size in (("before", 25.0), ("after", 10.0)):
        currents = [one.current for one in channel_sweeps(TRUTH | {"g_Kv": size}, seed=int(size))]
        heading = ",".join(["time (ms)", *(f"I{k} (pA)" for k in range(len(currents)))])
        np.savetxt(
            f"{name}.csv",
            np.column_stack([0.1 * np.arange(4000), *currents]),
            "%.2f",
            ",",
            header=heading,
            comments="",
        )
    how = "--clamp", "voltage", "--steps=-60:15", "--step-times", "20:320", "--holding", "-90", "--subtracted"
    run = cli("compare", "before.csv", "after.csv", *how, "--model", "kv.toml", "--json", "--out", "drug")
    assert run.code == 0 and run.json["changed"] == "A" and run.json["unit"] == "pA"
    with open("drug/sensitive.csv") as file:
        rows = list(csv.DictReader(file))
    assert max(float(row["current_pA"]) for row in rows) == pytest.approx(
        0.6 * channel_current(steps()[-1]).max(), rel=0.1
    )
    assert mljax.load("drug").changed == "A" and (tmp_path / "drug/report.html").exists()
    assert "--model" in cli("compare", "before.csv", "after.csv", *how).err
    assert "no current clamp" in cli("stimulus", "drug").err


@pytest.mark.parametrize(
    ("change", "words"),
    [
        (lambda sweeps: {"after": channel_sweeps()}, "--clamp"),
        (lambda sweeps: {"after": [dataclasses.replace(x, current=None) for x in sweeps]}, "--steps"),
        (
            lambda sweeps: {"after": [dataclasses.replace(x, junction_potential=10.0) for x in sweeps]},
            "--junction",
        ),
        (lambda sweeps: {"washout": []}, "'washout'.*empty"),
        (lambda sweeps: {"check": -1}, "check"),
        (lambda sweeps: {"check_factor": 50}, "share"),
        (lambda sweeps: {"subtracted": True}, "--model"),
    ],
)
def test_recordings_that_cannot_be_compared(change, words):
    with pytest.raises((mljax.InputError, mljax.OptionError), match=words):
        mljax.compare(**{"before": control(), "after": control()} | change(control()))


def test_the_spike_shows_which_of_its_currents_fell():
    landmarks, blocks = find_landmarks(control()), np.log([[1, 1], [0.7, 1], [1, 0.7]])
    for k, factors in enumerate(({"leak_factor": 0.8}, {"sodium_factor": 0.8}, {"potassium_factor": 0.7})):
        assert spike_changes(control(), cell(4, **factors), landmarks).log_likelihood(blocks).argmax() == k


def curves(first, second, sd=0.05, nothing=-50.0, several=-50.0):
    """Two kinds whose likelihoods are normal around a factor of a half, with these heights."""
    shape = stats.norm.logpdf(SIZES, np.log(0.5), sd) - stats.norm.logpdf(0, 0, sd)
    blocks = [Curve(kind, (kind,), False, x + shape) for kind, x in (("H", first), ("leak", second))]
    return [
        Curve("several", (), False, several + 0 * SIZES),
        Curve("nothing", (), False, nothing + 0 * SIZES),
        *blocks,
    ]


def test_kinds_that_fit_alike_are_not_named():
    alike, clear, neither = (
        weighing.weigh(x) for x in (curves(0, -0.5), curves(0, -3), curves(0, 0, several=9))
    )
    assert alike.changed is None and alike.candidates["H"]["probability"] == pytest.approx(
        1 / (1 + np.exp(-0.5))
    )
    assert "between the H current (62%) and the leak current (38%)" in verdict_of(*alike[:3])
    assert clear.changed == "H"
    random = np.random.default_rng(0)
    sizes = random.normal(np.log(0.5), 0.05, 10**5) * np.exp(0.15 * random.standard_t(4, 10**5))
    np.testing.assert_allclose(
        np.log(clear.candidates["H"]["interval"]), np.quantile(sizes, [0.025, 0.975]), atol=0.02
    )
    assert neither.changed is None and "no single kind" in verdict_of(*neither[:3])


def test_the_only_kind_keeps_its_own_interval():
    interval = weighing.weigh(curves(0, 0)[:-1]).candidates["H"]["interval"]
    np.testing.assert_allclose(np.log(interval), np.log(0.5) + np.array([-0.098, 0.098]), atol=0.01)


def test_less_drift_has_the_evidence_of_the_linear_model_with_that_prior():
    random, sd = np.random.default_rng(0), np.array([0.05, 2.0, 0.7])
    slopes, missed = random.normal(size=(6, 3)) / sd, random.normal(size=6)

    def evidence(sds):
        return stats.multivariate_normal.logpdf(missed, cov=np.eye(6) + slopes * sds**2 @ slopes.T)

    covariance = np.linalg.inv(slopes.T @ slopes + np.diag(sd**-2))
    fitted = SimpleNamespace(
        evidence=evidence(sd),
        first_change=(covariance @ slopes.T @ missed, covariance),
        landscape=SimpleNamespace(hypothesis=Hypothesis("H", ("H",), False, np.zeros(2), sd)),
    )
    found = evidence_of(fitted, Hypothesis("nothing", (), False, np.zeros(2), sd * [1, 1, 0]))
    assert found.overall == pytest.approx(
        np.logaddexp(evidence(sd), evidence(sd * [0.2, 0.2, 1])) - np.log(2)
    )


def test_a_leak_that_silences_the_cell_has_risen():
    after = cell(5, leak_factor=5)
    assert max(one.voltage.max() for one in after) < -20
    found = mljax.compare(control(), after)
    assert next(iter(found.candidates)) == "leak" and found.candidates["leak"]["interval"][0] > 1


def test_a_kind_is_not_named_if_it_may_as_well_have_risen():
    *others, block, rival = curves(0, -20)
    either = np.logaddexp(block.log_likelihood, np.interp(-SIZES, SIZES, block.log_likelihood) + 3)
    found = weighing.weigh([*others, block._replace(log_likelihood=either), rival])
    assert found.candidates["H"]["probability"] > 0.99 and found.changed is None


def test_cells_together_settle_what_one_cannot():
    each = curves(0, -0.5, sd=0.3)
    one, four = (weighing.weigh(weighing.pooled([each] * count)) for count in (1, 4))
    assert one.changed is None and four.changed == "H"
    assert four.candidates["H"]["probability"] == pytest.approx(1 / (1 + np.exp(-2)))
    alone = (weighing.weigh(weighing.pooled([each[:-1]] * count)) for count in (1, 4))
    widths = [np.ptp(np.log(x.candidates["H"]["interval"])) for x in alone]
    assert 0.45 < widths[1] / widths[0] < 0.65


def test_a_channel_has_the_kind_that_it_behaves_as_unless_its_model_says():
    assert kinds_of(mljax.neuron("hodgkin-huxley")) == {"Na": "sodium", "K": "fast potassium", "leak": "leak"}
    kinds = kinds_of(mljax.neuron("adaptive"))
    assert [kinds[x] for x in ("M", "A", "H", "IR", "LVA")] == [
        "slow potassium",
        "A",
        "H",
        "inward rectifier",
        "calcium",
    ]
    named = tomllib.loads(CHANNEL_FILE.replace("gates = { a", 'kind = "Kv4", gates = { a'))
    assert kinds_of(mljax.Neuron.from_dict(named))["Kv"] == "Kv4"
    named["channels"]["Kv"]["kind"] = "nothing"
    with pytest.raises(mljax.OptionError, match=r"channels\.Kv\.kind"):
        mljax.Neuron.from_dict(named)


@pytest.mark.slow
def test_a_paired_population_pools_its_cells(tmp_path):
    cells = [
        cell(10 * k + j, leak_factor=size, h_factor=x)
        for k, size in enumerate((0.8, 1, 1.3))
        for j, x in enumerate((1, 0.4))
    ]
    table = {"cell": [0, 0, 1, 1, 2, 2], "drug": ["none", "ZD"] * 3}
    found = mljax.population(cells, table, by="drug", model="adaptive", hold_out=False, checkpoint=tmp_path)
    block, effects = found.blocks["drug=ZD"], found.effects["drug=ZD"]
    assert block["changed"] == "H" and len(block["cells"]) == 3
    assert effects["g_H"]["value"] == pytest.approx(np.log(block["candidates"]["H"]["factor"]), abs=0.03)
    assert effects["g_H"]["value"] < 0 and effects["g_H"]["p_adjusted"] < 0.05
    assert all(effects[f"g_{x}"]["p"] > 0.05 for x in ("Na", "K", "M", "A", "IR", "L"))
    with mock.patch("mljax.jobs.population.blocks.compare_sweeps", side_effect=AssertionError):
        resumed = mljax.population(
            cells, table, by="drug", model="adaptive", hold_out=False, checkpoint=tmp_path
        )
    assert resumed.blocks == found.blocks
    mljax.save(found, tmp_path / "result.json")
    mljax.write_report(mljax.load(tmp_path), tmp_path / "report.html")
    assert "The H current fell" in str(found) and "drug=ZD changed" in (tmp_path / "report.html").read_text()

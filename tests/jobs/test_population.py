"""Joint fits of a leaky membrane, whose likelihood has a closed form, and of the paper's neuron."""

import csv
import json
import warnings
from functools import cache
from pathlib import Path

import jax
import numpy as np
import pytest
from cells import write_csv
from scipy import optimize, signal, special, stats

import mljax
from mljax.batch.runs import call
from mljax.jobs.population.statistics import cell_climbs

DT, SAMPLES = 0.1, 2000
LEAKY_FILE = """
free = ["g_L", "I", "gamma"]
parameters = { g_L = 0.05, I = 0.5, gamma = 0.5 }
leak = { conductance = "g_L", reversal = -70 }
"""
TABLE = {"animal": np.repeat(list("abcdef"), 4), "type": np.repeat(["wt", "ko"] * 3, 4)}


@pytest.fixture(scope="module")
def leaky(tmp_path_factory):
    path = tmp_path_factory.mktemp("model") / "leaky.toml"
    path.write_text(LEAKY_FILE)
    return {"model": str(path), "innovations": "gaussian"}


def membranes(g_L, current, seed=0):
    """Sampled exactly, from rest."""
    rng = np.random.default_rng(seed)

    def one(g, i):
        decay = np.exp(-g * DT)
        shocks = i / g * (1 - decay) + 0.5 * np.sqrt((1 - decay**2) / (2 * g)) * rng.normal(size=SAMPLES)
        return mljax.Trace(-70 + np.r_[0, signal.lfilter([1], [1, -decay], shocks)], DT)

    return [one(*pair) for pair in np.broadcast(g_L, current)]


@cache
def knocked_out():
    rng = np.random.default_rng(0)
    logs = 0.6 * (TABLE["type"] == "ko") + 0.1 * rng.normal(size=6).repeat(4) + 0.2 * rng.normal(size=24)
    return membranes(0.05 * np.exp(logs), 0.5)


def log_likelihood(trace, g_L, current, gamma):
    """Exact, for arrays of values."""
    before, after, decay = trace.voltage[:-1] + 70, trace.voltage[1:] + 70, np.exp(-g_L * DT)
    drift, variance = current / g_L * (1 - decay), gamma**2 * (1 - decay**2) / (2 * g_L)
    squares = after @ after - 2 * decay * (after @ before) + decay**2 * (before @ before)
    squares += SAMPLES * drift**2 - 2 * drift * (after.sum() - decay * before.sum())
    return -(squares / variance + SAMPLES * np.log(2 * np.pi * variance)) / 2


def test_laplace_agrees_with_quadrature(leaky):
    """log g_L varies by cell, and is integrated out on a grid."""
    cells, grid = knocked_out(), np.linspace(-6, 0, 1201)
    found = mljax.population(cells, {"type": TABLE["type"]}, by="type", vary="g_L", **leaky)

    def loss(point):
        typical, effect, spread, current, gamma = point
        return -sum(
            special.logsumexp(
                log_likelihood(trace, np.exp(grid), current, gamma)
                + stats.norm.logpdf(grid, typical + effect * (kind == "ko"), spread),
                b=grid[1] - grid[0],
            )
            for trace, kind in zip(cells, TABLE["type"], strict=True)
        )

    best = optimize.minimize(loss, [-3, 0.5, 0.2, 0.5, 0.5], method="Nelder-Mead", tol=1e-4)
    typical, effect, spread, current, gamma = best.x
    own = found.effects["type=ko"]["g_L"]
    assert (
        abs(own["value"] - effect) < 0.1 * own["se"]
        and abs(np.log(found.typical["g_L"]) - typical) < 0.2 * own["se"]
    )
    assert (found.typical["I"], found.typical["gamma"]) == pytest.approx((current, gamma), rel=0.02)
    # The restricted likelihood counts 22 degrees of freedom for these 24 cells.
    assert found.spread["g_L"] == pytest.approx(spread * (24 / 22) ** 0.5, rel=0.03)
    assert found.log_likelihood == pytest.approx(-best.fun, abs=0.5)
    assert found.aic == pytest.approx(2 * best.fun + 10, abs=1)


def test_the_criteria_choose_the_parameter_that_differs(leaky):
    right, wrong = (
        mljax.population(knocked_out(), TABLE, by="type", within="animal", vary=name, **leaky)
        for name in ("g_L", "I")
    )
    assert right.aic < wrong.aic - 10 and right.bic < wrong.bic - 10
    effect = right.effects["type=ko"]["g_L"]
    assert effect["interval"][0] < 0.6 < effect["interval"][1] and 4 <= effect["df"] < 6


def test_pairing_finds_an_effect_that_is_small_beside_the_spread(leaky):
    own, dose = np.random.default_rng(1).normal(1, 0.4, 8).repeat(3), np.tile([0, 1, 2], 8)
    cells = membranes(0.05, own + 0.06 * dose)
    paired, unpaired = (
        mljax.population(cells, {"dose": dose} | more, by="dose", vary="I", **leaky).effects["dose"]["I"]
        for more in ({"cell": np.arange(24) // 3}, {})
    )
    assert paired["interval"][0] < 0.06 < paired["interval"][1] and paired["p"] < 0.01 < 0.2 < unpaired["p"]


def test_an_odd_cell_is_named_and_the_result_is_also_given_without_it(leaky):
    cells = [*membranes([2.0], 0.5, seed=9), *knocked_out()[1:]]
    found = mljax.population(cells, TABLE, by="type", within="animal", vary="g_L", **leaky)
    whole, without = (x["type=ko"]["g_L"] for x in (found.effects, found.without["odd"]["effects"]))
    assert [one["row"] for one in found.odd] == [0] and whole["p"] > 0.1 > 0.02 > without["p"]
    assert "Without the odd cell, in the models: against wt, type=ko changes g_L" in " ".join(
        str(found).split()
    )


def test_what_the_recordings_show_comes_first_and_poor_models_are_no_finding(leaky):
    """The knocked-out cells fire by themselves, four times as fast, which a passive model cannot."""
    time, cells = DT * np.arange(SAMPLES + 1), []
    for k, trace in enumerate(membranes(np.full(24, 0.05), 0.5)):
        interval = (12.5 if TABLE["type"][k] == "ko" else 50) * (1 + 0.03 * (k % 7))
        spikes = 80 * 0.5 ** (4 * (time % interval - 6) ** 2)
        cells.append(mljax.Trace(trace.voltage + spikes, DT, 0 * time, current_unit="pA"))
    found = mljax.population(cells, TABLE, by="type", within="animal", vary="g_L", **leaky)
    effect, text = found.recorded_effects["type=ko"]["spontaneous_rate_Hz"], " ".join(str(found).split())
    assert effect["value"] == pytest.approx(np.log(4), abs=0.15) and effect["p_adjusted"] < 0.01
    assert text.startswith("24 cells from 6 animals: all are fitted poorly")
    assert text.index("changes spontaneous_rate_Hz") < text.index("may be an artefact of the fit")


def test_a_copied_recording_is_named(leaky):
    with pytest.warns(UserWarning, match="has the very same sweep as"):
        mljax.population([*knocked_out()[:23], knocked_out()[0]], vary="g_L", **leaky)


def test_no_study_resumes_the_checkpoints_of_another_neuron(tmp_path):
    """Each pair differs only in what is no array."""
    formula = LEAKY_FILE + 'channels.X = { conductance = 0.05, reversal = -70, factor = "temperature / %d" }'
    design = mljax.Design(duration=20)
    experiment = mljax.Experiment(animals=4, cells=2, spread={"I": 0.1}, design=design)
    found = []
    for number, temperature in ((20, 20), (5, 20), (20, 40)):
        (tmp_path / "a.toml").write_text(formula % number)
        options = {"model": mljax.neuron(tmp_path / "a.toml", temperature=temperature), "replicates": 2}
        options |= {"free": "I", "method": "direct", "checkpoint": tmp_path / "kept"}
        found.append(
            (mljax.study(design, **options).estimates[0, 0], mljax.power(experiment, **options).se[0, 0])
        )
    assert all(len(set(column)) == 3 for column in np.transpose(found))


def test_an_experiment_too_large_for_memory_is_refused_at_once(cli):
    run = cli("power", "--animals", 5000, "--cells", 2, "--duration", 50_000, "--effect", "g_K=0.3")
    assert "samples in one experiment, and the limit" in run.err


def test_a_population_on_a_bound_stays_there(leaky):
    found = mljax.population(
        membranes(0.05, np.linspace(0.4, 0.6, 24)), vary="g_L,I", bounds={"g_L": (0.08, 1)}, **leaky
    )
    assert found.status == "ok" and found.typical["g_L"] == pytest.approx(0.08, rel=0.01)
    assert any("g_L on a bound" in warning for warning in found.warnings)


def test_a_population_is_a_new_cells_prior(leaky):
    found = mljax.population(knocked_out(), TABLE, by="type", within="animal", vary="g_L", **leaky)
    short = mljax.Trace(membranes(0.09, [0.5], seed=5)[0].voltage[:301], DT)
    fit = mljax.fit(short, population=found, group={"type": "ko"})
    grid, prior = np.linspace(-5, 0, 5001), found.prior({"type": "ko"})["g_L"]
    assert np.log(prior.mean / found.typical["g_L"]) == pytest.approx(
        found.effects["type=ko"]["g_L"]["value"]
    )
    assert fit.priors["g_L"]["sd"] >= found.spread["g_L"] and fit.model == found.model
    assert found.prior()["g_L"].sd > prior.sd and "I" in fit.on_prior

    values = found.typical["I"], found.typical["gamma"]
    before, after, decay = (
        short.voltage[:-1] + 70,
        short.voltage[1:] + 70,
        np.exp(-np.exp(grid) * DT)[:, None],
    )
    mean = decay * before + values[0] / np.exp(grid)[:, None] * (1 - decay)
    heights = stats.norm.logpdf(after, mean, values[1] * DT**0.5).sum(1)
    mode = grid[np.argmax(heights + stats.norm.logpdf(grid, np.log(prior.mean), prior.sd))]
    assert np.log(fit.params["g_L"]) == pytest.approx(mode, abs=0.2 * fit.se["g_L"] / fit.params["g_L"])
    with pytest.raises(mljax.OptionError, match="Did you mean ko"):
        mljax.fit(short, population=found, group={"type": "KO"})
    with pytest.raises(mljax.OptionError, match="another model"):
        mljax.fit(short, population=found, model="hodgkin-huxley")


def test_an_interrupted_fit_resumes_with_the_same_result(leaky, tmp_path, monkeypatch):
    def fitted(**options):
        return mljax.population(
            knocked_out(), TABLE, by="type", within="animal", vary="g_L", **leaky, **options
        )

    def stop(done, total):
        if done > total / 2:
            raise KeyboardInterrupt

    whole = fitted()
    with pytest.raises(KeyboardInterrupt):
        fitted(checkpoint=tmp_path, progress=stop)
    for step in ("optimise", "climb_rows"):
        monkeypatch.setattr(
            f"mljax.jobs.population.population_job.{step}", lambda *_: pytest.fail("done again")
        )
    assert fitted(checkpoint=tmp_path).effects == whole.effects


def test_from_a_table_to_a_report(cli, leaky):
    rows = ["File;Animal;Type"]
    for k, trace in enumerate(knocked_out()):
        write_csv(Path(f"{k}.csv"), trace)
        rows.append(f"{k}.csv;{TABLE['animal'][k]};{'=1+$x^$<b>' if TABLE['type'][k] == 'ko' else 'wt'}")
    Path("cells.csv").write_text("\n".join(rows))
    options = (
        "--model",
        leaky["model"],
        "--innovations",
        "gaussian",
        "--vary",
        "g_L",
        "--out",
        "out",
        "--json",
    )
    run = cli("population", "cells.csv", "--by", "type", "--within", "animal", *options)
    assert run.code == 0, run.err
    effect, saved = run.json["effects"]["type==1+$x^$<b>"]["g_L"], mljax.load("out")
    same = mljax.population(knocked_out(), TABLE, by="type", within="animal", vary="g_L", **leaky)
    assert effect["value"] == pytest.approx(same.effects["type=ko"]["g_L"]["value"], abs=1e-3)
    assert json.loads(json.dumps(saved.to_dict())) == run.json and "24 cells from 6 animals" in str(saved)
    effects, fits = (
        list(csv.DictReader(Path("out", name).read_text().splitlines()))
        for name in ("effects.csv", "fits.csv")
    )
    assert float(effects[0]["p"]) == effect["p"] == saved.to_pandas()["p"][0]
    assert len(fits) == 24 and fits[4]["type"] == "'=1+$x^$<b>"
    for page in (Path("out/report.html").read_text(), saved._repr_html_()):
        assert "<b>" not in page and "&lt;b&gt;" in page
    assert cli("export", "out", "cell.nml", "--fit", 3).code == 0
    new = cli("fit", "4.csv", "--population", "out", "--group", "type=wt", "--json").json["fits"][0]
    assert new["priors"]["g_L"]["mean"] == pytest.approx(saved.typical["g_L"])


@pytest.mark.slow
def test_power_and_false_effects_are_those_of_the_t_test(leaky):
    """Each cell's I is known almost exactly, so the test is that of six animals' means."""
    design = mljax.Design({"gamma": 0.05}, SAMPLES * DT, DT)
    spreads = {"spread": {"I": 0.1, "g_L": 0.1}, "animal_spread": {"I": 0.1, "g_L": 0.1}}
    experiment = mljax.Experiment(animals=6, cells=4, effect={"I": 0.25}, design=design, **spreads)
    found = mljax.power(experiment, replicates=150, model=leaky["model"])
    shift, limit = 0.25 / np.sqrt(2 * (0.1**2 + 0.1**2 / 4) / 3), stats.t.ppf(0.975, 4)
    for name, chance in {"I": stats.nct.sf(limit, 4, shift), "g_L": 0.05}.items():
        one = found.summary[name]
        assert abs(one["found"] - chance) < 3 * np.sqrt(chance * (1 - chance) / 150)
        assert one["coverage"] > 0.95 - 3 * np.sqrt(0.05 * 0.95 / 150)
        assert one["spread"] == pytest.approx(0.1, rel=0.06)
    first = mljax.power(experiment, replicates=3, model=leaky["model"], memory_mib=1)
    np.testing.assert_allclose(first.effects, found.effects[:3], atol=1e-3)


def test_the_defaults_count_silent_cells():
    """The paper's neuron, where the treatment silences many cells."""
    rng, treated = np.random.default_rng(0), TABLE["type"] == "ko"
    g_K = 0.4 * np.exp(0.45 * treated + 0.1 * rng.normal(size=24))
    cells = [
        mljax.Trace(mljax.simulate({"g_K": g, "I": 5.5}, duration=200, seed=k).voltage, DT)
        for k, g in enumerate(g_K)
    ]
    found = mljax.population(cells, TABLE, by="type", within="animal", vary=["g_K", "g_Ca"])
    silent = np.array([fit.firing["recording"]["spikes"] == 0 for fit in found.cells])
    assert found.status == "ok" and silent.sum() >= 4 and {fit.status for fit in found.cells} == {"ok"}
    for name, truth in {"g_K": 0.45, "g_Ca": 0}.items():
        effect = found.effects["type=ko"][name]
        assert abs(effect["value"] - truth) < 3 * effect["se"] < 0.25
    errors = np.log([fit.params["g_K"] for fit in found.cells] / g_K)
    assert np.abs(errors - errors[~silent].mean())[silent].max() < 0.2


def test_a_joint_climb_exports_for_cuda(leaky, monkeypatch, request):
    """Of all that a population adds, only this runs on the devices."""
    batches, climb_rows = [], cell_climbs.climb_rows
    monkeypatch.setattr(
        "mljax.jobs.population.population_job.climb_rows", lambda *x: batches.append(x) or climb_rows(*x)
    )
    mljax.population(knocked_out(), vary="g_L", **leaky)
    (batch,), _, tasks, _ = batches[0]
    start, spaces = cell_climbs._assigned(batch.spaces, cell_climbs.Scale.of(batch.spaces), tasks)
    arguments, structure = jax.tree.flatten((start, spaces, batch.series, np.ones(24, bool)))
    request.getfixturevalue("accelerated")
    climbs = jax.jit(
        jax.vmap(lambda *x: batch.method.climb(*jax.tree.unflatten(structure, x), call, 3).position)
    )
    module = jax.export.export(climbs, platforms=["cuda"])(*arguments).mlir_module()
    assert "custom_call" not in module and "xf64>" not in module


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"table": {"type": ["wt"] * 3}}, "24 values"),
        ({"vary": "g_X"}, "free parameter to vary"),
        ({"method": "saem"}, "direct, tracking or clamp"),
        ({"table": TABLE | {"animal": TABLE["type"]}, "by": "type", "within": "animal"}, "only one animal"),
    ],
)
def test_wrong_calls(options, words):
    with pytest.raises(mljax.OptionError, match=words), warnings.catch_warnings(action="ignore"):
        mljax.population(knocked_out(), **options)


def test_the_command_plans_a_grid(cli, leaky):
    sizes = ("--animals", "4,6", "--cells", 4, "--replicates", 2, "--duration", SAMPLES * DT, "--dt", DT)
    amounts = ("--effect", "I=0.5", "--spread", "I=0.1,g_L=0.1", "--model", leaky["model"])
    run = cli("power", *sizes, *amounts, "--out", "out", "--json")
    assert [one["design"]["animals"] for one in run.json["powers"]] == [4, 6]
    assert [one.to_dict() for one in mljax.load("out")] == run.json["powers"]
    assert len(Path("out/experiments.csv").read_text().splitlines()) == 5
    assert "only one animal" in cli("power", "--animals", 2, *amounts).err
    assert "finite number" in cli("power", "--effect", "g_K=much").err

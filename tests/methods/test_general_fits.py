"""Estimation for any neuron, with measurement noise and priors, on data from independent simulators."""

import csv
import dataclasses
import tomllib
from functools import cache, partial

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from cells import MORRIS_LECAR_FILE
from oracles import simulate_independently, simulate_squid
from scipy import stats

import mljax

SQUID, CELL = mljax.neuron("hodgkin-huxley"), mljax.PAPER.replace(I=5.5)
BY_HAND = mljax.Neuron.from_dict(tomllib.loads(MORRIS_LECAR_FILE))


def noisy(voltages, sd=0.5):
    return voltages + np.random.default_rng(1).normal(0, sd, voltages.shape)


@cache
def papers_cell():
    return simulate_independently(CELL, 24, 500, seed=2)


@cache
def squids():
    """Truths up to a third from the textbook's. Some of those never fire."""
    rng = np.random.default_rng(0)
    truths = dict(SQUID.params) | {
        name: SQUID.params[name] * rng.uniform(2 / 3, 4 / 3, 12) for name in SQUID.free
    }
    return truths, simulate_squid(truths, 12, duration=120)


def covered(fits, truths):
    """Of the ok fits: (fits, parameters)."""
    rows = [
        [
            fit.interval[n][0] <= np.broadcast_to(truths[n], len(fits))[k] <= fit.interval[n][1]
            for n in fit.free
        ]
        for k, fit in enumerate(fits)
        if fit.status == "ok"
    ]
    return np.array(rows)


def assert_covers(rows):
    assert rows.sum(0).min() >= stats.binom.ppf(1e-4, len(rows), 0.95)
    assert rows.mean() >= 0.95 - 3 * max(rows.mean(1).std() / len(rows) ** 0.5, (0.0475 / rows.size) ** 0.5)


def test_fitted_measurement_noise_mends_the_papers_cell():
    fits = mljax.fit(noisy(papers_cell()), dt=0.1, params=CELL, measurement_noise="fit")
    assert all(fit.status == "ok" for fit in fits)
    assert_covers(covered(fits, CELL))
    for values, truth in (
        ([fit.params.gamma for fit in fits], 1.0),
        ([fit.auxiliary["measurement_noise"]["value"] for fit in fits], 0.5),
    ):
        assert abs(np.mean(values) - truth) < 4 * stats.sem(values)
    assert not any("measurement noise" in warning for fit in fits for warning in fit.warnings)


def test_unmodelled_measurement_noise_is_pointed_out():
    traces = [papers_cell()[0], noisy(papers_cell()[0], 0.1), noisy(papers_cell()[0])]
    fits = [mljax.fit(v, dt=0.1, params=CELL, thin=1) for v in traces]
    assert [any("--measurement-noise" in warning for warning in fit.warnings) for fit in fits] == [
        False,
        True,
        True,
    ]


@cache
def noisy_squid_fits():
    return mljax.fit(noisy(squids()[1]), dt=0.05, model="hodgkin-huxley", measurement_noise="fit")


def test_squid_with_measurement_noise():
    (truths, voltages), fits = squids(), noisy_squid_fits()
    assert [fit.status for fit in fits] == ["ok" if v.max() > -20 else "unidentified" for v in voltages]
    assert_covers(covered(fits, truths))


def test_squid_fit_is_saved_and_reported_with_every_gate_and_current(tmp_path):
    fit, clean = next(
        pair for pair in zip(noisy_squid_fits(), squids()[1], strict=True) if pair[0].status == "ok"
    )
    fit = dataclasses.replace(fit, model=dataclasses.replace(fit.model, name="<b>[red]$x^$"))
    mljax.save(fit, tmp_path / "fit.json")
    loaded = mljax.load(tmp_path / "fit.json")
    assert loaded.to_dict() == fit.to_dict() and loaded.model == fit.model and loaded.params == fit.params
    assert "<b>[red]" in str(loaded) and "measurement_noise" in str(loaded)
    drawn = mljax.figures(loaded)
    assert [axis.get_ylabel() for axis in drawn["gate"].axes] == ["m", "h", "n"]
    assert [axis.get_ylabel() for axis in drawn["currents"].axes] == ["Na", "K", "leak"]
    # The smoothed currents must add up to the voltage's own slope.
    outward = sum(axis.lines[1].get_ydata() for axis in drawn["currents"].axes)
    assert np.corrcoef(-outward, np.gradient(clean))[0, 1] > 0.95


def test_squid_study_by_saem_from_the_command_line(cli, tmp_path):
    run = cli(
        "study",
        "--model",
        "hodgkin-huxley",
        "--replicates",
        16,
        "--duration",
        60,
        "--out",
        "run",
        "--iterates",
    )
    study = mljax.load("run")
    assert run.code == 0 and "g_Na" in run.out and study.model == SQUID and study.ok.all()
    for name, one in study.summary["parameters"].items():
        assert abs(one["mean"] - study.truth[name]) < 4 * one["mean_mc_error"], name
    # SAEM sets out from the Gaussian filter's maximum, and must move, but only by Monte Carlo error.
    moves = np.abs(study.estimates - study.iterates[:, 0]) / study.se
    assert 0.01 < np.median(moves) < 0.2
    rows = list(csv.DictReader((tmp_path / "run" / "estimates.csv").read_text().splitlines()))
    assert float(rows[3]["g_Na"]) == study.estimates[3, 0] and "g_Ca" not in rows[0]


@cache
def estimated(**options):
    return mljax.estimate(jax.random.key(0), papers_cell()[0, :2001], 0.1, **options)


@pytest.mark.parametrize(
    "options", [{"method": "direct"}, {"substeps": 1}], ids=["scalar", "general, by SAEM"]
)
@pytest.mark.usefixtures("unoptimised")
def test_morris_lecar_from_a_file_has_the_built_ins_estimates(options):
    ours, built_in = estimated(model=BY_HAND, **options), estimated(method="direct")
    assert mljax.STATUSES[ours.status] == "ok"
    for name, se in built_in.se.items():
        assert abs(ours.params[name] - built_in.params[name]) < (0.25 if "substeps" in options else 0.05) * se
        assert ours.se[name] == pytest.approx(float(se), rel=0.15)


@pytest.mark.parametrize("options", [{"method": "direct"}, {"iterations": 400}], ids=["direct", "saem"])
def test_a_prior_on_a_linear_parameter_gives_the_conjugate_posterior(options):
    """The likelihood is normal in I, so precisions add. 800 paths give Louis' error to under 2%."""
    plain = estimated(method="direct", free=("I",))
    value, se = float(plain.params.I), float(plain.se["I"])
    found = mljax.estimate(
        jax.random.key(0),
        papers_cell()[0, :2001],
        0.1,
        free=["I"],
        priors={"I": (value + 6 * se, se)},
        **options,
    )
    assert pytest.approx(value + 3 * se, abs=0.15 * se) == found.params.I
    assert found.se["I"] == pytest.approx(se / 2**0.5, rel=0.05)


@pytest.mark.usefixtures("unoptimised")
def test_an_estimate_that_rests_on_its_prior_is_named():
    priors = {"V_L": (-50, 4), "g_K": mljax.Prior(0.4, 1.0, log=True)}
    fit = mljax.fit(papers_cell()[0, :2001], dt=0.1, params=CELL, free=["g_K", "V_L", "I"], priors=priors)
    assert fit.on_prior == ["V_L"] and any(
        "prior" in warning and "V_L" in warning for warning in fit.warnings
    )
    assert (fit.params.V_L, fit.se["V_L"]) == pytest.approx((-50, 4), abs=0.2) and "(prior)" in str(fit)
    assert mljax.profile(fit, "V_L")[0].interval == pytest.approx((-50 - 1.96 * 4, -50 + 1.96 * 4), abs=0.3)


@pytest.mark.usefixtures("unoptimised")
def test_saem_follows_an_optax_schedule():
    """With its gains at 0 from the fourth iteration on, SAEM stands still."""
    gains = optax.piecewise_constant_schedule(1.0, {3: 0.0})
    study = mljax.study(replicates=2, gains=gains, iterations=6, iterates=True)
    moves = (np.abs(np.diff(study.iterates, axis=1)) / study.se[:, None])[study.ok].max((0, 2))
    assert study.settings["saem"]["gains"] == (1, 1, 1, 0, 0, 0) and moves[:3].min() > 20 * moves[4:].max()


@pytest.mark.parametrize("options", [{}, {"measurement_noise": "fit", "bootstrap": 10}])
@pytest.mark.slow
def test_squid_study_exports_for_cuda_without_host_callbacks(options, accelerated):
    study = jax.jit(jax.vmap(partial(mljax.replicate, model=SQUID, **options)))
    module = jax.export.export(study, platforms=["cuda"])(jnp.zeros((100, 2), jnp.uint32)).mlir_module()
    assert "custom_call" not in module and "xf64>" not in module

"""`mljax.fit` on simulated cells. Estimates must lie within 4 standard errors, plus a scheme's bias."""

from functools import cache

import neo
import numpy as np
import pytest
import quantities
from cells import HELD, fast_cell
from oracles import FAST
from scipy import signal

import mljax
from mljax.model.library.morris_lecar import PAPER_FREE, SHAPES

KEY = ("g_Ca", "g_K", "V_K", "V_Ca", "phi", "gamma")


@cache
def plain_fit():
    return mljax.fit(fast_cell(), params=HELD)


def assert_recovers(fit, names=KEY):
    """At 10 kHz the midpoint scheme is biased by up to 5% on this cell."""
    assert fit.status == "ok"
    for name in names:
        assert abs(fit.params[name] - FAST[name]) < 4 * fit.se[name] + 0.05 * abs(FAST[name]), name
        assert fit.se[name] < 0.1 * abs(FAST[name])


def test_second_order_scheme_recovers_a_fast_cell_where_euler_does_not():
    assert_recovers(plain_fit())
    assert plain_fit().free == list(PAPER_FREE) and plain_fit().fires_like_recording
    assert plain_fit().auxiliary["tail"]["value"] < 0.05
    euler = mljax.fit(fast_cell(), params=HELD, scheme="euler", innovations="gaussian")
    assert euler.params.g_Ca > 1.25 * FAST.g_Ca


@pytest.mark.parametrize("method", ["direct", "saem"])
def test_recovers_the_shape_parameters(method):
    run = mljax.simulate(duration=1000, dt=0.2, params={"I": 5.5, "gamma": 0.1})
    fit = mljax.fit(run.voltage, dt=0.2, method=method)
    assert fit.status == "ok" and set(fit.free) == {*PAPER_FREE, *SHAPES, "sigma"}
    for name in SHAPES:
        assert abs(fit.params[name] - mljax.PAPER[name]) < 4 * fit.se[name] < 16, name


@pytest.mark.parametrize("kind", ["ramp", "noise"])
def test_recovers_parameters_under_a_varying_current(kind):
    noise = signal.lfilter([0.3], [1, -0.95], np.random.default_rng(0).normal(0, 4, 2501))
    current = np.linspace(-8, 6, 2501) if kind == "ramp" else noise
    trace = fast_cell(current=current)
    fit = mljax.fit(trace.voltage, dt=0.1, current=50 * current, params=HELD)
    assert_recovers(fit)
    gain = fit.auxiliary["gain"]
    assert abs(gain["value"] - 1 / 50) < 4 * gain["se"] + 0.05 / 50 < 0.5 / 50


def test_pooling_shrinks_the_errors():
    pooled = mljax.fit(
        [fast_cell(duration, seed) for seed, duration in enumerate((250, 410, 340))], params=HELD, pool=True
    )
    assert_recovers(pooled)
    ratios = [pooled.se[name] / plain_fit().se[name] for name in KEY]
    assert np.median(ratios) == pytest.approx(0.5, abs=0.12)
    assert [len(trace.voltage) for trace in pooled.traces] == [2501, 4101, 3401]


def test_offset_moves_the_potentials_and_nothing_else():
    shifted = HELD | {"V1": FAST.V1 + 70, "V3": FAST.V3 + 70, "V_L": FAST.V_L + 70}
    fit = mljax.fit(fast_cell().voltage + 70, dt=0.1, params=shifted)
    for name in PAPER_FREE:
        expected = plain_fit().params[name] + 70 * (name in ("V_K", "V_Ca"))
        assert abs(fit.params[name] - expected) < 0.1 * fit.se[name], name


def test_an_estimate_on_a_bound_is_reported():
    fit = mljax.fit(fast_cell(), params=HELD, bounds={"g_K": (None, 15)})
    assert fit.params.g_K == pytest.approx(15) and "g_K" in fit.on_bound
    assert any("On a bound" in warning and "g_K" in warning for warning in fit.warnings)


def test_subthreshold_trace_is_unidentified():
    fit = mljax.fit(
        mljax.simulate(FAST.replace(I=-80.0), duration=250, v0=-60.0, u0=0.1).voltage, dt=0.1, params=HELD
    )
    assert fit.status == "unidentified" and not fit.fires_like_recording
    assert "No complete spike" in fit.message and fit.message in fit.warnings


def test_takes_a_neo_signal():
    recorded = neo.AnalogSignal(fast_cell().voltage / 1000, "V", sampling_rate=10 * quantities.kHz)
    assert mljax.fit(recorded, params=HELD).params.g_K == pytest.approx(plain_fit().params.g_K, rel=1e-3)


def test_profile_and_covariance_agree_with_the_standard_errors():
    fit = plain_fit()
    np.testing.assert_allclose(np.sqrt(np.diag(fit.covariance)), list(fit.se.values()), rtol=1e-5)
    for profile in mljax.profile(fit, ["g_K", "V_K"]):
        low, high = profile.interval
        assert low < profile.estimate < high
        assert high - low == pytest.approx(3.92 * profile.se, rel=0.25)


def test_bootstrap_corrects_the_schemes_bias():
    """The bias is about 1.6 mV. The median of the resamples must be surer than that: here to 0.16 mV."""
    fit = mljax.fit(fast_cell(), params=HELD, bootstrap=400)
    assert fit.maximum_likelihood["params"] == plain_fit().params.to_dict()
    assert fit.params.V_Ca > plain_fit().params.V_Ca + 1
    assert fit.interval["V_Ca"][0] < FAST.V_Ca < fit.interval["V_Ca"][1]


def test_result_is_saved_whole_and_never_overwritten(tmp_path):
    mljax.save(plain_fit(), tmp_path / "fit.json")
    loaded = mljax.load(tmp_path / "fit.json")
    assert loaded.to_dict() == plain_fit().to_dict() and str(loaded) == str(plain_fit())
    np.testing.assert_array_equal(loaded.traces[0].voltage, fast_cell().voltage)
    assert len(loaded.checksums[0]) == 64 and "jax" in loaded.versions
    with pytest.raises(mljax.OptionError, match="exists"):
        mljax.save(loaded, tmp_path / "fit.json")
    assert [path.name for path in tmp_path.iterdir()] == ["fit.json"]


@pytest.mark.parametrize(
    ("voltage", "dt", "words"),
    [
        ([], 0.1, "empty"),
        ([-60.0] * 500, 0.1, "constant"),
        ([-60.0, -61.0, -59.0], 0.1, "too short"),
        ([-60.0, np.nan, -59.0] * 100, 0.1, "NaN .* 0.1 ms"),
        ([-60.0, -59.0] * 100, 0.0, "positive"),
        ([-60.0, -59.0] * 100, -0.1, "positive"),
        ([-0.06, -0.05] * 100, 0.1, "in mV"),
        (np.tile([-60.0, -59.0], 1_500_001), 0.1, "limit .* --window"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_unusable_traces_get_a_clear_error(voltage, dt, words):
    for call in (mljax.fit, lambda *a, **k: mljax.filter(*a, mljax.PAPER, **k)):
        with pytest.raises(mljax.InputError, match=words):
            call(voltage, dt=dt)

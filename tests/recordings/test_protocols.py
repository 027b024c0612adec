"""Which sweeps are fitted, how they are resampled, and what is read off them."""

import dataclasses

import numpy as np
import pytest
from cells import spike_times, spike_train, step_sweeps
from scipy import signal

import mljax
from mljax.recordings import landmarks, protocols, uneven_sampling


@pytest.mark.parametrize("seed", range(10))
def test_held_out_sweeps_include_one_that_fires(seed):
    rng = np.random.default_rng(seed)
    order = [0, 11, *rng.choice(np.arange(1, 11), rng.integers(0, 10), replace=False)]
    fit, unseen, _ = protocols.hold_out([step_sweeps()[k] for k in rng.permutation(order)])
    assert len(fit) <= 4 and {0, 11} <= {trace.sweep for trace in fit}
    assert {trace.sweep for trace in (*fit, *unseen)} == set(order)
    seen = {trace.sweep: trace.time[-1] for trace in fit}
    assert any((spike_times(trace.voltage) > seen.get(trace.sweep, 0)).any() for trace in unseen)


@pytest.mark.parametrize(("width", "samples_per_width"), [(0.4, 8), (1.5, 6), (4, 80)])
def test_resampling_keeps_the_spikes_and_the_charge(width, samples_per_width):
    train = spike_train(width, noise=0.01, samples_per_width=samples_per_width)
    trace = dataclasses.replace(train, current=100.0 * (train.time > 20 * width))
    kept = uneven_sampling.resample(trace, width, 5.0)
    assert np.abs(np.interp(trace.time, kept.time, kept.voltage) - trace.voltage).max() < 1.5
    assert kept.current[:-1] @ kept.dt == pytest.approx(trace.current[:-1].sum() * trace.dt, rel=1e-3)


def test_passive_membrane_is_read_off_its_steps():
    currents = np.outer([-50, 30], np.arange(5000) > 1000)
    voltages = -70 + 0.2 * signal.lfilter([0, 1 - np.exp(-0.1 / 20)], [1, -np.exp(-0.1 / 20)], currents)
    traces = [mljax.Trace(v, 0.1, i) for v, i in zip(voltages, currents, strict=True)]
    assert landmarks.passive_membrane(traces) == pytest.approx((-70, 20, 0.2), rel=0.02)


def test_a_sweep_that_was_stopped_early_is_not_fitted():
    stopped = mljax.Trace(step_sweeps()[0].voltage[:1500], 0.1, 9 * step_sweeps()[0].current[:1500])
    assert stopped not in protocols.hold_out([stopped, *step_sweeps()]).fitted


@pytest.mark.parametrize("count", [1, 2, 4])
def test_part_of_a_silent_cell_is_held_out_too(count):
    fitted, unseen, _ = protocols.hold_out(step_sweeps()[:count])
    seen = {trace.sweep: trace.time[-1] for trace in fitted}
    assert any(trace.time[-1] > seen.get(trace.sweep, 0) + 100 for trace in unseen)

"""The quick simulations against the simulator's own."""

import jax
import numpy as np
from cells import spike_times

import mljax
from mljax.features.measurement import Detector
from mljax.features.quick_paths import Drive, Gauge, run_paths, totals_at
from mljax.model.cell import make_cell

QUIET = {"I": 0.0, "gamma": 0.0, "sigma": 0.0}


@jax.jit
def under_a_step(stride):
    cell = make_cell(mljax.neuron("adaptive"), QUIET | {"electrode": 0.0}).astype("f")
    current, one = jax.numpy.where(np.arange(400) >= 50, 4.0, 0)[None], np.ones(1, "f")
    drive = Drive(current, np.zeros(1, "i"), -67 * one, 400 * one, np.zeros(1, "i"))
    gauge = Gauge(Detector(-10.0, -25.0), -45.0, 10.0, np.float32(1), stride)
    paths = run_paths(cell, drive, gauge, jax.random.key(0), room=64)
    path = jax.tree.map(lambda x: x[:, 0] if x.ndim else x, paths)
    return path, totals_at(path, np.array([0, 40, 400], "f"))


def test_both_strides_fire_as_the_simulator_does(unoptimised):
    current = np.where(np.arange(4001) >= 500, 4.0, 0)
    exact = spike_times(
        mljax.simulate(QUIET, model="adaptive", dt=0.1, duration=400, current=current).voltage
    )
    steps = []
    for stride, error in ((1, 0.02), (2, 0.05)):
        path, totals = jax.device_get(under_a_step(np.int32(stride)))
        times = path.spikes[path.spikes < 400]
        assert len(times) == len(exact) > 4 and totals.sums.spikes.tolist() == [
            0,
            (exact < 40).sum(),
            len(exact),
        ]
        np.testing.assert_allclose(times, exact, rtol=error)
        assert 400 <= path.totals.time[path.last_row] <= 400 + 16 * stride
        steps.append(path.last_row)
    assert steps[1] < steps[0]

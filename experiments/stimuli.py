"""Does a designed current determine a conductance better than steps or noise of the same duration and range?

A published cell with known kinetics is fitted to two short steps, and `stimulus` designs a current from that
fit. The true cell is then simulated under each of three currents, and each sweep is fitted by itself.
"""

import dataclasses
import warnings
from pathlib import Path

import numpy as np
from common import Run, run_alone
from scipy import signal

import mljax

DT, STEPS, NOISE_MS = 0.05, 5, 10.0

# The conductance to determine, and the range of current in pA.
CELLS = {
    "hippocampal": ("g_A", (-170, 300)),
    "thalamic": ("g_T", (-300, 300)),
    "bursting": ("g_Ca", (-60, 400)),
}


def true_cell(name: str) -> mljax.Neuron:
    neuron = mljax.neuron(Path(__file__).with_name("neurons") / f"{name}.toml")
    free, noise = [*neuron.with_role("conductance"), "gamma"], {"gamma": 0.3, "sigma": 0.01}
    return dataclasses.replace(neuron, free=free, parameters={**neuron.parameters, **noise})


def recorded(neuron: mljax.Neuron, current: np.ndarray, count: int, seed: int) -> list[mljax.Trace]:
    options = {"dt": DT, "duration": DT * (len(current) - 1), "u0": None, "v0": -75, "seed": seed}
    voltages = mljax.simulate(model=neuron, current=current, paths=count, **options).voltage
    return [mljax.Trace(voltage, DT, current, current_unit="pA") for voltage in voltages]


def rivals(designed: mljax.Stimulus) -> dict[str, np.ndarray]:
    """Steps that span the range with pauses between them, and noise whose two sds reach its ends."""
    (low, high), size, keep = designed.current_range, len(designed.current), np.exp(-DT / NOISE_MS)
    number, phase = np.divmod(np.arange(size) * STEPS / size, 1)
    noise = signal.lfilter([np.sqrt(1 - keep**2)], [1, -keep], np.random.default_rng(0).normal(size=size))
    return {
        "Designed": np.interp(DT * np.arange(size), designed.time, designed.current),
        "Steps": np.where(phase < 0.25, 0, low + (high - low) * number / (STEPS - 1)),
        "Noise": np.clip((low + high) / 2 + (high - low) / 4 * noise, low, high),
    }


def errors(run: Run, name: str) -> dict[str, float]:
    """The root mean square, in the logarithm."""
    neuron, (target, reach), time = true_cell(name), CELLS[name], DT * np.arange(4001)
    pilot = [recorded(neuron, x * (time > 20) * (time < 150), 1, k)[0] for k, x in enumerate(reach)]
    fit = mljax.fit(pilot, model=neuron, pool=True, thin=1)
    search = {"duration": run.size(1000, 200), "rounds": run.size(12, 1), "candidates": run.size(32, 8)}
    found = {}
    for kind, current in rivals(mljax.stimulus(fit, conductances=target, **search)).items():
        traces = recorded(neuron, current, run.size(40, 2), seed=2)
        fits = mljax.fit(traces, model=neuron, thin=1, start={x: fit.params[x] for x in fit.free})
        found[kind] = np.sqrt(
            np.mean([np.log(one.params[target] / neuron.params[target]) ** 2 for one in fits])
        )
    return found


def experiment(run: Run) -> None:
    rows = []
    for name in list(CELLS)[: run.size(None, 1)]:
        with warnings.catch_warnings(action="ignore"):
            found = errors(run, name)
        rows.append([name, f"`{CELLS[name][0]}`", *found.values(), found["Designed"] / found["Steps"]])
    run.table(["Cell", "Conductance", "Designed", "Steps", "Noise", "Designed over steps"], rows)


if __name__ == "__main__":
    run_alone(experiment, __file__, __doc__)

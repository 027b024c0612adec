"""Does `compare` name a known block, in published cells that are not its own model?

Each cell of neurons/ is recorded under four steps, before and after a change. It has also drifted by then.
"""

import dataclasses
import warnings
from collections import Counter, defaultdict
from collections.abc import Callable, Iterator
from pathlib import Path

import numpy as np
from common import Run, run_alone

import mljax
from mljax.model import equations
from mljax.model.cell import make_cell
from mljax.model.kinds import kinds_of

Change = Callable[[mljax.Neuron], mljax.Neuron]

DT, LEAD_MS, NOISE_MV = 0.1, 1000, 0.1
TIME = np.arange(8001) * DT

# The steps in pA, and what is left of each conductance that is blocked.
CELLS = {
    "adapting": ((-350, 80, 200, 350), {"Na": 0.5, "K": 0.5, "AHP": 0.5, "H": 0.4, "leak": 0.6}),
    "bursting": ((-50, 80, 200, 330), {"Na": 0.6, "K": 0.6, "M": 0.4, "Ca": 0.4, "leak": 0.7}),
    "delayed": ((-800, 250, 500, 700), {"Na": 0.6, "K": 0.7, "A": 0.7}),
    "fast_spiking": ((-70, 30, 75, 120), {"Na": 0.6, "K": 0.6, "leak": 0.6}),
    "hippocampal": ((-90, 40, 95, 160), {"Na": 0.75, "K": 0.8, "M": 0.6, "A": 0.2, "leak": 0.7}),
    "stellate": ((-1500, 130, 360, 600), {"Na": 0.5, "K": 0.6, "H": 0.6, "leak": 0.7}),
    "thalamic": ((-250, 60, 140, 230), {"Na": 0.6, "K": 0.5, "T": 0.4, "H": 0.3, "leak": 0.6}),
}
TWO_KINDS = {
    "hippocampal": {"K": 0.8, "M": 0.5},
    "stellate": {"Na": 0.6, "H": 0.5},
    "thalamic": {"K": 0.6, "H": 0.3},
}
SILENCERS = [
    *(("adapting", "leak", 3), ("bursting", "leak", 5), ("delayed", "A", 1.5), ("fast_spiking", "leak", 3)),
    *(("hippocampal", "M", 15), ("hippocampal", "A", 15), ("stellate", "leak", 2), ("thalamic", "leak", 3)),
]
SHIFTS = {
    "hippocampal": ("M", ["z"], -5.0),
    "stellate": ("H", ["fast", "slow"], -6.0),
    "thalamic": ("T", ["s", "u"], 4.0),
}


def blocked(neuron: mljax.Neuron, factors: dict[str, float]) -> mljax.Neuron:
    parts = {**neuron.channels, "leak": neuron.leak}
    values = {
        parts[name].conductance: x * neuron.params[parts[name].conductance] for name, x in factors.items()
    }
    return dataclasses.replace(neuron, parameters={**neuron.parameters, **values})


def shifted(neuron: mljax.Neuron, gates: list[str], mV: float) -> mljax.Neuron:
    moved = {name: dataclasses.replace(neuron.gates[name], shift=mV) for name in gates}
    return dataclasses.replace(neuron, gates={**neuron.gates, **moved})


def runs_of(neuron: mljax.Neuron, steps: np.ndarray, random: np.random.Generator) -> list[mljax.Simulation]:
    """Each begins with the time in which the cell finds its rest."""
    options = {"model": neuron, "dt": DT, "duration": LEAD_MS + TIME[-1], "u0": None, "v0": -68}
    currents = np.pad(steps, ((0, 0), (round(LEAD_MS / DT), 0)))
    noise = {"gamma": 0.02, "sigma": 0}
    return [mljax.simulate(noise, current=x, seed=int(random.integers(10**6)), **options) for x in currents]


def recorded(voltages: np.ndarray, steps: np.ndarray, random: np.random.Generator) -> list[mljax.Trace]:
    pairs = zip(random.normal(voltages, NOISE_MV), steps, strict=True)
    return [mljax.Trace(voltage, DT, current, current_unit="pA") for voltage, current in pairs]


def lost_current(first: mljax.Neuron, second: mljax.Neuron, run: mljax.Simulation) -> np.ndarray:
    """In pA, along a run of the `second` neuron, which differs only in its conductances."""
    each = (
        equations.currents_along(make_cell(x, {}), run.voltage, list(run.gates.values()))
        for x in (first, second)
    )
    return np.subtract(*(sum(one.values()) for one in each))[-len(TIME) :] / first.gain


def current_scores(found: mljax.Comparison, lost: list[np.ndarray]) -> tuple[float, float]:
    """Between spikes: the share of the time in which the band holds the truth, and the relative error."""
    rows = []
    for sweep, truth in zip(found.sweeps, lost, strict=True):
        dt, row = np.diff(sweep["time"], prepend=0), np.unique(sweep["current"], return_inverse=True)[1]
        columns = sweep["voltage"], sweep["current"], sweep["sd"], np.interp(sweep["time"], TIME, truth)
        rows.append(
            [np.bincount(row, dt), *(np.bincount(row, dt * x) / np.bincount(row, dt) for x in columns)]
        )
    duration, voltage, current, sd, truth = np.hstack(rows)
    weights = duration * (voltage < -45)
    error, size = (np.average(np.abs(x), weights=weights) for x in (current - truth, truth))
    return np.average(np.abs(current - truth) < 1.96 * sd, weights=weights), error / size


def compared(
    name: str, change: Change, random: np.random.Generator
) -> tuple[mljax.Comparison, list[np.ndarray]]:
    """`change` makes the neuron under the drug. Also the current that it has lost in each sweep."""
    first = mljax.neuron(Path(__file__).with_name("neurons") / f"{name}.toml")
    steps, signs = np.outer(CELLS[name][0], (TIME >= 100) & (TIME < 600)), random.choice([-1, 1], 3)
    second = blocked(change(first), {"leak": 1 + 0.03 * signs[0]})
    runs = [runs_of(neuron, steps, random) for neuron in (first, second)]
    before, after = (np.array([run.voltage[-len(TIME) :] for run in own]) for own in runs)
    resistance = (before[0, 5900] - before[0, 0]) / steps[0].min()
    after += signs[1] + 0.02 * signs[2] * resistance * steps
    found = mljax.compare(recorded(before, steps, random), recorded(after, steps, random))
    return found, [lost_current(first, second, run) for run in runs[1]]


def judged(found: mljax.Comparison, kind: str | None, factor: float | None) -> Counter:
    """`kind` is None where no single one has changed. `factor` is None for a shift."""
    outcome = {None: "Cannot tell", "nothing": "Says nothing changed"}.get(found.changed, "Wrong")
    if kind is None or found.changed != kind or kind == "nothing":
        return Counter({"Cases": 1, outcome: 1})
    one = found.candidates[kind]
    if factor is None:
        return Counter({"Cases": 1, "Named": 1, "Sized": "shift" in found.verdict})
    if (one["factor"] > 1) != (factor > 1):
        return Counter({"Cases": 1, "Wrong": 1})
    is_held = one["interval"][0] <= factor <= one["interval"][1]
    is_sized = abs(one["factor"] - factor) <= 0.15 * max(factor, 1)
    return Counter({"Cases": 1, "Named": 1, "Sized": is_sized, "Interval holds": is_held})


def cases() -> Iterator[tuple[str, str, Change, str | None, float | None]]:
    """Each is its row of the table, its cell, its change, and the true kind and factor."""
    for name, (_, blocks) in CELLS.items():
        kinds = kinds_of(mljax.neuron(Path(__file__).with_name("neurons") / f"{name}.toml"))
        for channel, x in blocks.items():
            yield kinds[channel], name, lambda n, x={channel: x}: blocked(n, x), kinds[channel], x
        yield "sodium, all but 5%", name, lambda n: blocked(n, {"Na": 0.05}), "sodium", 0.05
        yield "only drift", name, lambda n: n, "nothing", 1.0
        if name in TWO_KINDS:
            channel, *shift = SHIFTS[name]
            yield "two kinds at once", name, lambda n, x=TWO_KINDS[name]: blocked(n, x), None, 1.0
            yield "a shift of the gating", name, lambda n, x=shift: shifted(n, *x), kinds[channel], None
    for name, channel, x in SILENCERS:
        kind = kinds_of(mljax.neuron(Path(__file__).with_name("neurons") / f"{name}.toml"))[channel]
        yield "an increase that silences", name, lambda n, x={channel: x}: blocked(n, x), kind, x


COLUMNS = "Cases", "Named", "Sized", "Interval holds", "Wrong", "Cannot tell", "Says nothing changed"


def experiment(run: Run) -> None:
    tallies, scores = defaultdict(Counter), []
    for k, (row, name, change, kind, factor) in enumerate(list(cases())[: run.size(None, 1)]):
        with warnings.catch_warnings(action="ignore"):
            found, lost = compared(name, change, np.random.default_rng(k))
        print(f"{name}, {row}: {found.verdict}", flush=True)
        tallies[row] += judged(found, kind, factor)
        if row in ("slow potassium", "H", "leak", "A", "calcium"):
            scores.append(current_scores(found, lost))
    rows = sorted(tallies, key=lambda row: row.startswith(("a ", "an ", "two", "only")))
    run.table(
        ["What changed", *COLUMNS], [[row, *(int(tallies[row][name]) for name in COLUMNS)] for row in rows]
    )
    if scores:
        held, errors = np.transpose(scores)
        run.say(
            f"In the {len(scores)} blocks of currents that flow between spikes, the band of the "
            f"drug-sensitive current holds the truth for {held.mean():.0%} of that time. Its median error "
            f"is {np.median(errors):.0%}."
        )


if __name__ == "__main__":
    run_alone(experiment, __file__, __doc__)

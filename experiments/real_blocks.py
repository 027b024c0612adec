"""How does `compare` do on real cells: where nothing has changed, and where their fitted models are blocked?

    python experiments/real_blocks.py controls cell.abf other.nwb
    python experiments/real_blocks.py blocks cell.abf other.nwb
    python experiments/real_blocks.py paired cell.abf other.nwb

`controls` compares each recording's even sweeps with its odd ones. An .npz file then holds `dt_ms`, and a row
for each sweep in `mV` and `pA`. The other two fit each recording as predictions.py does, and simulate that
model before and after a block. `paired` pools such cells, with the M current blocked.
"""

import dataclasses
import sys
import warnings
from collections import Counter, defaultdict
from pathlib import Path

import numpy as np
from blocks import COLUMNS, LEAD_MS, NOISE_MV, judged
from common import Run
from predictions import kept, parser_for, sweeps_of

import mljax

BLOCKS = {"g_M": "slow potassium", "g_H": "H", "g_Na": "sodium", "g_K": "fast potassium"}
FACTOR = 0.65


def all_sweeps(path: Path) -> list[mljax.Trace]:
    if path.suffix != ".npz":
        return mljax.read(path, sweep="all")
    cell = np.load(path)
    return [
        mljax.Trace(v, float(cell["dt_ms"]), i, current_unit="pA")
        for v, i in zip(cell["mV"], cell["pA"], strict=True)
    ]


def simulated(
    fit: mljax.Fit, path: Path, factors: dict[str, float], random: np.random.Generator
) -> list[mljax.Trace]:
    """Under the fitted currents, once the cell has found its rest."""
    cell = dataclasses.replace(
        fit, params=fit.params.replace(**{x: f * fit.params[x] for x, f in factors.items()})
    )
    (seen, others), traces = sweeps_of(path), []
    for like in seen or [one for one in others if one.sweep in fit.sweeps]:
        current = np.pad(like.current, (lead := round(LEAD_MS / like.dt), 0), "edge")
        run = cell.simulate(
            current=current, dt=like.dt, v0=float(like.voltage[0]), seed=int(random.integers(10**6))
        )
        traces.append(dataclasses.replace(like, voltage=random.normal(run.voltage[lead:], NOISE_MV)))
    return traces


def controls(run: Run) -> None:
    tally = Counter()
    for path in run.options.recordings:
        sweeps = all_sweeps(path)
        found = mljax.compare(sweeps[::2], sweeps[1::2])
        print(f"{path.stem}: {found.verdict}", flush=True)
        tally += judged(found, "nothing", 1.0)
    run.table(COLUMNS, [[tally[name] for name in COLUMNS]])


def blocks(run: Run) -> None:
    tallies = defaultdict(Counter)
    for k, path in enumerate(run.options.recordings):
        fit, random = kept(path, 0, run.options.out / "fits", run.options), np.random.default_rng(k)
        for name, kind in BLOCKS.items():
            found = mljax.compare(
                simulated(fit, path, {}, random), simulated(fit, path, {name: FACTOR}, random)
            )
            print(f"{path.stem}, {name}: {found.verdict}", flush=True)
            tallies[name] += judged(found, kind, FACTOR)
    run.table(
        ["Blocked", *COLUMNS], [[row, *(int(x[name]) for name in COLUMNS)] for row, x in tallies.items()]
    )


def paired(run: Run) -> None:
    cells, random = [], np.random.default_rng(0)
    for path in run.options.recordings:
        fit = kept(path, 0, run.options.out / "fits", run.options)
        cells += [simulated(fit, path, factors, random) for factors in ({}, {"g_M": FACTOR})]
    table = {"cell": np.arange(len(cells)) // 2, "drug": ["none", "blocker"] * (len(cells) // 2)}
    found = mljax.population(cells, table, by="drug", model="adaptive", hold_out=False)
    run.say(found.blocks["drug=blocker"]["verdict"])
    effects = found.effects["drug=blocker"]
    rows = [
        [name, x["value"], *x["interval"], x["p_adjusted"]] for name, x in effects.items() if x["p"] < 0.05
    ]
    run.table(["Effects with p below 0.05", "Estimate", "Low", "High", "Adjusted p"], rows)


if __name__ == "__main__":
    parts = {one.__name__: one for one in (controls, blocks, paired)}
    if len(sys.argv) < 2 or sys.argv[1] not in parts:
        raise SystemExit(__doc__)
    with warnings.catch_warnings(action="ignore"):
        parts[sys.argv[1]](Run(f"real_{sys.argv[1]}", parser_for(__doc__).parse_args(sys.argv[2:])))

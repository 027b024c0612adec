"""How well is a new cell predicted from two sweeps, with and without a population as its prior?

python experiments/new_cells.py RESULT

RESULT is what `mljax population --model adaptive --out` saved. Each of its cells is fitted to the lowest step
and to the second strongest that it was fitted to there, and is judged on the same unseen sweeps as there.
"""

import argparse
import dataclasses
from pathlib import Path

import numpy as np
from common import Run

import mljax


def without(population: mljax.Population, row: int) -> mljax.Population:
    """With the other cells' typical values and f-I curves. The groups are not told apart."""
    others = [fit for k, fit in enumerate(population.cells) if k != row]
    typical = dict(population.typical)
    for name in population.prior_sd:
        values = np.array(
            [fit.auxiliary[name]["value"] if name == "gain" else fit.params[name] for fit in others]
        )
        if name in population.logged:
            # A channel that a cell lacks is a millionth of its usual size.
            typical[name] = np.exp(np.log(values[values > 1e-4 * values.max()]).mean())
        else:
            typical[name] = values.mean()
    curves = [curve for k, curve in enumerate(population.fi_curves) if k != row]
    return dataclasses.replace(population, typical=typical, cells=others, fi_curves=curves, by=[], effects={})


def from_two_sweeps(population: mljax.Population, row: int, seed: int, *, informed: bool) -> mljax.Prediction:
    four = population.cells[row]
    sweeps = mljax.read(four.source, sweep="all")
    prior = without(population, row) if informed else None
    two = [sweeps[four.sweeps[0]], sweeps[four.sweeps[-2]]]
    fit = mljax.fit(two, pool=True, model=population.model, population=prior, seed=seed)
    return mljax.predict(fit, [sweep for sweep in sweeps if sweep.sweep not in four.sweeps])


def scores(predictions: list[mljax.Prediction]) -> list:
    medians = (
        np.median([x.summary[key] for x in predictions]) for key in ("count_error", "voltage_error_mV")
    )
    return [f"{sum(one.grade == 'good' for one in predictions)} of {len(predictions)}", *medians]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("result", type=Path)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--out", type=Path, default=Path("results/experiments"))
    run = Run("new_cells", parser.parse_args())
    run.options.out.mkdir(parents=True, exist_ok=True)
    population = mljax.load(run.options.result)
    rows = [["Four sweeps, in the population", *scores([fit.prediction for fit in population.cells])]]
    for title, informed in (("Two sweeps alone", False), ("Two sweeps, with the others as the prior", True)):
        cells = range(len(population.cells))
        rows.append(
            [
                title,
                *scores([from_two_sweeps(population, k, run.options.seed, informed=informed) for k in cells]),
            ]
        )
    run.table(["Fitted to", "Graded good", "Median count error", "Median voltage error, mV"], rows)


if __name__ == "__main__":
    main()

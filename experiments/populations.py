"""Power, false effects and coverage of the joint fit, in simulated experiments with few animals."""

from common import Run, run_alone, with_error

import mljax

VARYING = ("g_K", "g_Ca", "phi")
USUAL = {
    "effect": {"g_K": 0.3},
    "spread": dict.fromkeys(VARYING, 0.1),
    "animal_spread": dict.fromkeys(VARYING, 0.08),
    "design": mljax.Design({"I": 5.5}),
}
EXPERIMENTS = {
    "8 animals of 5 cells": mljax.Experiment(animals=8, cells=5, **USUAL),
    "6 animals of 5 cells": mljax.Experiment(animals=6, cells=5, **USUAL),
    "4 animals of 3 cells, paired": mljax.Experiment(
        animals=4, cells=3, treated="paired", recording_spread=dict.fromkeys(VARYING, 0.05), **USUAL
    ),
}

# None of these has an effect on average, but for the last.
SAME_CELLS = {"spread": {"g_K": 0.1, "g_Ca": 0.1}, "design": USUAL["design"]}
UNEVEN = SAME_CELLS | {"animal_spread": {"g_K": 0.08, "g_Ca": 0.08}, "effect_spread": {"g_K": 0.15}}
ALIKE = SAME_CELLS | {"animals": 6, "cells": 4, "animal_spread": {"g_K": 0.03}}
HARD = {
    "The effect varies: 6 animals of 6 cells, half of each treated": mljax.Experiment(
        animals=6, cells=6, treated="cells", **UNEVEN
    ),
    "The effect varies: 6 animals of 3 cells, paired": mljax.Experiment(
        animals=6, cells=3, treated="paired", recording_spread={"g_K": 0.05, "g_Ca": 0.05}, **UNEVEN
    ),
    "Little spread between animals: 6 of 4 cells": mljax.Experiment(**ALIKE),
    "The same, with an effect of 0.11 on `g_K`": mljax.Experiment(effect={"g_K": 0.11}, **ALIKE),
}


def hard_designs(run: Run) -> None:
    rows = []
    for title, planned in list(HARD.items())[: run.size(None, 0)]:
        found = mljax.power(planned, replicates=400 if planned.effect_spread or planned.effect else 1200)
        shares = (found.summary[name] for name in ("g_K", "g_Ca"))
        rows.append(
            [
                title,
                len(found.status),
                *(with_error(100 * x["found"], 100 * x["found_mc_error"]) for x in shares),
            ]
        )
    run.table(["Design", "Experiments", "p < 0.05 for `g_K`, %", "For `g_Ca`, %"], rows)


def experiment(run: Run) -> None:
    rows = []
    for title, planned in list(EXPERIMENTS.items())[: run.size(None, 1)]:
        found = mljax.power(planned, replicates=run.size(400, 2))
        for name in VARYING:
            one, first = found.summary[name], name == VARYING[0]
            rows.append(
                [
                    f"{title}; {found.status.count('ok')} ok of {len(found.status)}" * first,
                    f"`{name}`",
                    one["truth"],
                    f"{one['mean']:.3f}",
                    with_error(100 * one["found"], 100 * one["found_mc_error"]) if one["found"] < 1 else 100,
                    f"{100 * one['coverage']:.1f}",
                    f"{one['spread']:.3f}",
                    f"{one['animal_spread']:.3f}",
                ]
            )
    headings = ["Effect", "Mean estimate", "p < 0.05, %", "Coverage, %", "sd of cells", "sd of animals"]
    run.table(["Design", "", *headings], rows)
    hard_designs(run)


if __name__ == "__main__":
    run_alone(experiment, __file__, __doc__)

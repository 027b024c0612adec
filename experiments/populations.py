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


if __name__ == "__main__":
    run_alone(experiment, __file__, __doc__)

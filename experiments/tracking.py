"""The bias and coverage of the tracking method, on Hodgkin-Huxley traces whose truth is known."""

from common import Run, counted, run_alone

import mljax

SHOWN = ("g_Na", "g_K", "g_L", "V_Na", "V_K", "I")

# The priors are centred on the usual values, which flatters a study that simulates those.
TRUTHS = {
    "Usual": {},
    "Moved": {"g_Na": 150.0, "g_K": 28.0, "g_L": 0.4, "V_Na": 55.0, "V_K": -82.0, "I": 14.0},
}


def experiment(run: Run) -> None:
    cases = [(name, gamma) for name in TRUTHS for gamma in (1.0, 0.1)]
    designs = [mljax.Design(TRUTHS[name] | {"gamma": gamma}, run.size(100, 30)) for name, gamma in cases]
    studies = mljax.study(designs, model="hodgkin-huxley", method="tracking", replicates=run.size(40, 2))
    rows = []
    for case, study in zip(cases, studies, strict=True):
        found = [(study.summary["parameters"][name], study.true_value(name)) for name in SHOWN]
        bias = [f"{100 * (one['mean'] - truth) / abs(truth):+.1f}" for one, truth in found]
        error = [f"{100 * one['rmse'] / abs(truth):.1f}" for one, truth in found]
        rows.append([*case, counted(study), "Bias, %", *bias])
        rows.append(["", "", "", "RMSE, %", *error])
        rows.append(["", "", "", "Coverage, %", *(f"{100 * one['coverage']:.0f}" for one, _ in found)])
    run.table(["Truth", "gamma", "Replicates", "", *SHOWN], rows)


if __name__ == "__main__":
    run_alone(experiment, __file__, __doc__)

"""Do 95% intervals cover 95%? The paper's design, without and with the bootstrap."""

from common import FREE, Run, counted, run_alone, with_error

import mljax


def experiment(run: Run) -> None:
    studies = {
        "Default": mljax.study(replicates=run.size(1000, 16)),
        "Bootstrap": mljax.study(replicates=run.size(600, 16), bootstrap=run.size(40, 10)),
    }
    rows = [[name] for name in FREE]
    for study in studies.values():
        for row, name in zip(rows, FREE, strict=True):
            one, truth = study.summary["parameters"][name], study.truth[name]
            row.append(with_error(100 * one["coverage"], 100 * one["coverage_mc_error"]))
            row.append(with_error(100 * (one["mean"] / truth - 1), 100 * one["mean_mc_error"] / abs(truth)))
    run.say(" ".join(f"{name}: {counted(study)}." for name, study in studies.items()))
    run.table(["", *(f"{name}: {measure}, %" for name in studies for measure in ("coverage", "bias"))], rows)


if __name__ == "__main__":
    run_alone(experiment, __file__, __doc__)

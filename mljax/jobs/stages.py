"""The stages of an estimate. A fit, a study and the pure functions all go through them, each by its `Run`."""

import numpy as np

from mljax.batch.mapping import take, where
from mljax.batch.runs import Run
from mljax.methods.base import Matched, Matching, Method, Observed
from mljax.objectives.space import Space
from mljax.solvers.bootstrap import Corrected, bootstrap
from mljax.solvers.optimum import Optimum, has_model


def estimate(
    method: Method, space: Space, observed: Observed, run: Run, *, resamples: int, substeps: int
) -> tuple[Optimum, Corrected | None]:
    """Start, climb, give the uncertainty, and correct the bias. `match` can follow on the host."""
    starts = method.starts(space, observed, run) if observed.start is None else observed.start
    optimum = method.maximise(starts, space, observed, run)
    if not resamples:
        return optimum, None
    arrays = optimum, space, observed.series, observed.bootstrap_key
    static = {"likelihood": method.filter, "resamples": resamples, "substeps": substeps}
    return optimum, run(bootstrap, *arrays, saying="Refitting resamples", **static)


def match(method: Method, task: Matching) -> Matched:
    """An optimum without a model to simulate stays where it is."""
    rows, optima = np.flatnonzero(has_model(task.optima)), task.optima
    if not len(rows):
        return Matched(optima.position)
    arrays = take((*task[:4], task.aims, task.keys), rows)
    found = method.match(Matching(*arrays[:4], task.term, *arrays[4:], task.run, task.run_filter))
    # The other rows borrow what they lack from a neighbour, and their status keeps it from being used.
    found = take(found, np.searchsorted(rows, np.arange(len(optima.status))).clip(max=len(rows) - 1))
    return found._replace(position=where(np.asarray(has_model(optima)), found.position, optima.position))

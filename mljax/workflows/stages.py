"""The stages of an estimate. A fit, a study and the pure functions all go through them, each by its `Run`."""

from mljax.batch.runs import Run
from mljax.estimation.bootstrap import Corrected, bootstrap
from mljax.estimation.optimum import Optimum
from mljax.estimation.space import Space
from mljax.methods.base import Method, Observed


def estimate(
    method: Method, space: Space, observed: Observed, run: Run, *, resamples: int, substeps: int
) -> tuple[Optimum, Corrected | None]:
    """Start, climb, give the uncertainty, and correct the bias. `firing.match` can follow on the host."""
    starts = method.starts(space, observed, run) if observed.start is None else observed.start
    optimum = method.maximise(starts, space, observed, run)
    if not resamples:
        return optimum, None
    arrays = optimum, space, observed.series, observed.bootstrap_key
    static = {"likelihood": method.filter, "resamples": resamples, "substeps": substeps}
    return optimum, run(bootstrap, *arrays, saying="Refitting resamples", **static)

"""The stages of an estimate. A fit, a study and the pure functions all go through them, each by its `Run`."""

from typing import NamedTuple

from mljax.batch import programs
from mljax.batch.runs import Run
from mljax.estimation.bootstrap import Corrected, bootstrap
from mljax.estimation.optimum import Optimum
from mljax.estimation.space import Space
from mljax.methods.base import Method, Observed

programs.register(Corrected)


class Resampling(NamedTuple):
    resamples: int  # 0 for no bootstrap
    substeps: int  # of the simulator


def estimate(
    method: Method, resampling: Resampling, space: Space, observed: Observed, run: Run
) -> tuple[Optimum, Corrected | None]:
    """Start, climb, give the uncertainty, and correct the bias. `firing.match` can follow on the host."""
    starts = method.starts(space, observed, run) if observed.start is None else observed.start
    optimum = method.maximise(starts, space, observed, run)
    if not resampling.resamples:
        return optimum, None
    arrays = optimum, space, observed.series, observed.bootstrap_key
    return optimum, run(
        bootstrap, *arrays, saying="Refitting resamples", likelihood=method.filter, **resampling._asdict()
    )

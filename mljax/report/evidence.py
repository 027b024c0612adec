"""What the figures are drawn from."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from mljax.model.cell import Cell
from mljax.recordings.trace import Trace
from mljax.results.frames import Columns, Tabular
from mljax.results.records import Fit

# Half the 95% point of a chi-square law with one degree of freedom.
DROP_95 = 1.920729


class Evidence(NamedTuple):
    fit: Fit
    cell: Cell
    trace: Trace
    simulations: list[Trace]
    simulated_gate: np.ndarray  # the last hidden state of the first simulation
    hidden: np.ndarray | None = None  # (hidden, 3, samples): each state's smoothed mean, and its band
    voltage: np.ndarray | None = None  # smoothed, where there is measurement noise
    residuals: np.ndarray | None = None


@dataclass(frozen=True, eq=False)
class Profile(Tabular):
    """The profile likelihood of one parameter. Its table has a row for each value.

    Attributes:
        name: The parameter's name.
        values: The values at which it was held, with shape (points,).
        log_likelihood: The highest log-likelihood at each, less the maximum.
        estimate: The parameter's estimate.
        se: Its standard error.
        unit: Its unit.
    """

    name: str
    values: np.ndarray
    log_likelihood: np.ndarray
    estimate: float
    se: float
    unit: str = ""

    def columns(self) -> Columns:
        return {self.name: self.values, "log_likelihood": self.log_likelihood}

    @property
    def interval(self) -> tuple[float | None, float | None]:
        """The 95% likelihood-ratio interval; None at an end that the profile does not reach."""
        top, depth = int(np.nanargmax(self.log_likelihood)), np.sqrt(-self.log_likelihood)

        def crossing(side: slice) -> float | None:
            depths, values = depth[side], self.values[side]
            beyond = np.flatnonzero(depths >= DROP_95**0.5)
            if not len(beyond):
                return None
            pair = slice(beyond[0] - 1, beyond[0] + 1)
            return float(np.interp(DROP_95**0.5, depths[pair], values[pair]))

        return crossing(slice(top, None, -1)), crossing(slice(top, None))

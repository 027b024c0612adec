"""What the figures are drawn from."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from mljax.model.cell import Cell
from mljax.recordings.trace import Trace
from mljax.results.records import Fit

# Half the 95% point of a chi-square law with one degree of freedom.
DROP_95 = 1.920729


class Evidence(NamedTuple):
    fit: Fit
    cell: Cell
    trace: Trace
    simulations: list[Trace]
    simulated_gate: np.ndarray  # the first hidden state of the first simulation
    hidden: np.ndarray | None = None  # (hidden, 3, samples): each state's smoothed mean, and its band
    voltage: np.ndarray | None = None  # smoothed, where there is measurement noise
    residuals: np.ndarray | None = None


@dataclass(frozen=True, eq=False)
class Profile:
    """The highest log-likelihood, less the maximum, with one parameter held at each of `values`."""

    name: str
    values: np.ndarray
    log_likelihood: np.ndarray
    estimate: float
    se: float
    unit: str = ""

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

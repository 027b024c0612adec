"""What a real cell's recording determines: single conductances, their sums, and its steady currents."""

from functools import partial
from itertools import combinations

import jax
import numpy as np
from jax import Array

from mljax.batch.mapping import run_one
from mljax.jobs.fitted.alternative_cells import cells_of
from mljax.jobs.fitted.fit_result import Fit, drawn_cells
from mljax.jobs.fitted.whole_cell import conductances
from mljax.model import equations
from mljax.model.cell import Cell
from mljax.solvers.normal_law import spread

_NARROW = 2.0  # the ratio of an interval's ends, below which a conductance counts as determined
_CORRELATED = 0.5
_NARROWED = 0.7
_LEFT_OUT = 1e-5  # of the largest conductance


def drawn_conductances(fit: Fit) -> dict[str, np.ndarray]:
    """The posterior's draws of those that were estimated and kept."""
    found = conductances(cells) if (cells := drawn_cells(fit)) else {}
    largest = max(map(np.median, found.values()), default=0)
    return {name: x for name, x in found.items() if np.ptp(x) > 0 and np.median(x) > _LEFT_OUT * largest}


def _is_narrow(draws: np.ndarray) -> bool:
    low, high = np.quantile(draws, [0.025, 0.975])
    return bool(high < _NARROW * low)


def _trade_offs(draws: dict[str, np.ndarray]) -> list[str]:
    narrow, traded, sums = [name for name, x in draws.items() if _is_narrow(x)], [], []
    for (first, x), (second, y) in combinations(draws.items(), 2):
        if abs(correlation := np.corrcoef(np.log([x, y]))[0, 1]) > _CORRELATED:
            traded.append(f"{first} {'with' if correlation > 0 else 'against'} {second}")
        # A sum of unrelated parts is narrower than they are too, but that is no finding.
        if not {first, second} & {*narrow} and _is_narrow(x + y) and not _is_narrow(x + np.roll(y, 2)):
            sums.append(f"{first} + {second}")
    return [
        f"Within this model, the data determine these conductances to a factor of {_NARROW:g}: "
        f"{', '.join(narrow) or 'none'}.",
        *[f"They determine these sums as well, although not their parts: {', '.join(sums)}."] * bool(sums),
        *[f"These trade off, so that the data leave them free to move together: {', '.join(traded)}."]
        * bool(traded),
    ]


def _from_the_clamp(fit: Fit) -> list[str]:
    if not (fit.clamp and (shares := fit.clamp["narrowing"])):
        return []
    names = sorted((name for name, share in shares.items() if share < _NARROWED), key=shares.__getitem__)
    each = [f"{'the capacitance' if name == 'gain' else name} ({shares[name]:.0%})" for name in names]
    if not each:
        return ["The voltage clamp determined nothing that the current clamp had left open."]
    return [
        f"The voltage clamp narrowed these intervals, to this share of their width without it: "
        f"{', '.join(each)}."
    ]


def determination(fit: Fit) -> list[str]:
    """In sentences, for a fit whose priors came from the recording's landmarks."""
    if "landmarks" not in fit.settings:
        return []
    if fit.status != "ok":
        return ["The recording does not determine this model, so its parameters say nothing about the cell."]
    draws, loose = (
        drawn_conductances(fit),
        [name for name in fit.free if name in (*fit.on_prior, *fit.on_bound)],
    )
    return [
        "A channel stands for all real ones that act like it, so its size is no pharmacological finding.",
        *(_trade_offs(draws) if draws else []),
        *_from_the_clamp(fit),
        *[f"These rest mainly on their priors or bounds: {', '.join(loose)}."] * bool(loose),
    ]


@partial(jax.vmap, in_axes=(0, None))
def _steady_currents(cell: Cell, voltage: Array) -> dict[str, Array]:
    found = equations.currents(cell, voltage, equations.first_states(cell, voltage))
    currents = {name: found[name] / cell.gain for name in (*cell.neuron.channels, "leak")}
    return currents | {"net": sum(currents.values(), 0 * voltage)}


def steady_currents(fit: Fit, voltage: np.ndarray) -> dict[str, tuple[np.ndarray, np.ndarray]]:
    """Of each channel and of all together, in the recording's unit: the value at each voltage, and its sd."""
    cells = cells_of(fit)
    found = run_one(_steady_currents, cells, voltage.astype(cells["gain"].dtype))
    return {name: (np.asarray(x[0]), spread(np.asarray(x[2:]))) for name, x in found.items()}

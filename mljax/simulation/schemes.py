"""Discretisations of a scalar neuron: from parameters and voltage to `Steps`, vectorised over time."""

from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
from jax import Array

from mljax.model import equations
from mljax.model.cell import Cell
from mljax.model.series import Series
from mljax.numerics.recursions import previous
from mljax.simulation.simulator import starting_hidden
from mljax.simulation.steps import Steps

# An unknown first gate is normal around its steady state, with this standard deviation.
GATE_PRIOR_SD = 0.1

TINY_VARIANCE = 1e-14

Terms = dict[str, Array]


def _euler(cell: Cell, before: Array, after: Array, dt: Array, injected: Array) -> Terms:
    base, slope = equations.voltage_drift_terms(cell, before, injected)
    steady, rate = equations.kinetics(cell, before)[0]
    return {
        "increment": after - before - dt * base,
        "loading": dt * slope,
        "offset": dt * rate * steady,
        "decay": 1 - dt * rate,
        "spread": 2 * cell["sigma"] ** 2 * dt * rate * steady * jnp.abs(1 - steady),
    }


def _implicit(
    cell: Cell, before: Array, after: Array, dt: Array, injected: Array, *, midpoint: bool
) -> Terms:
    """Second order: the voltage by the implicit midpoint or trapezoid rule, the gate exponentially."""
    steady_before, rate_before = equations.kinetics(cell, before)[0]

    def terms(after: Array) -> Terms:
        steady, rate = equations.kinetics(cell, after)[0]
        exponent = dt * (rate_before + rate) / 2
        closed_gap = -jnp.expm1(-exponent)
        # 1/x - 1/(exp(x) - 1), without the cancellation: 1/2 for a slow gate, 0 for an instant one.
        memory = (3 + exponent) / (6 + exponent * (4 + exponent))
        target = steady + memory * (steady_before - steady)
        offset = closed_gap * target
        if midpoint:
            first = last = equations.voltage_drift_terms(cell, (before + after) / 2, injected)
        else:
            first, last = (
                equations.voltage_drift_terms(cell, voltage, injected) for voltage in (before, after)
            )
        lead = dt * last[1] / 2
        return {
            "increment": after - before - dt * (first[0] + last[0]) / 2 - lead * offset,
            "loading": dt * first[1] / 2 + lead * (1 - closed_gap),
            "lead": lead,
            "offset": offset,
            "decay": 1 - closed_gap,
            "spread": cell["sigma"] ** 2 * closed_gap * (2 - closed_gap) * target * jnp.abs(1 - target),
        }

    values, slopes = jax.jvp(terms, (after,), (jnp.ones_like(after),))
    return {**values, "jacobian": slopes["increment"], "jacobian_slope": -slopes["loading"]}


_SCHEMES: dict[str, Callable[..., Terms]] = {
    "euler": _euler,
    "trapezoid": partial(_implicit, midpoint=False),
    "midpoint": partial(_implicit, midpoint=True),
}


@jax.jit(static_argnames=("scheme", "rho"))
def discretise(
    cell: Cell, series: Series, scheme: str, rho: float = 0.0, before: Array | None = None
) -> Steps:
    """One step for each sample. `rho` is the off-diagonal noise loading of the paper's Appendix A.

    `before` is the voltage one sample earlier, where `series` is a part of a longer one.
    """
    before = previous(series.voltage) if before is None else before
    terms = _SCHEMES[scheme](cell, before, series.voltage, series.dt, cell.rig.injected(series.current))
    terms["variance"] = cell["gamma"] ** 2 * series.dt
    terms["base_variance"] = jnp.full_like(series.dt, TINY_VARIANCE)
    if rho:
        terms["shared"] = rho * jnp.sqrt(series.dt)
    restart: dict[str, Array | int] = {
        "variance": 1,
        "jacobian": 1,
        "offset": starting_hidden(cell, series)[0],
        "base_variance": jnp.where(series.first_gates(1)[0] >= 0, TINY_VARIANCE, GATE_PRIOR_SD**2).astype(
            series.dt.dtype
        ),
    }
    linked = series.linked
    return Steps(linked, **{name: jnp.where(linked, x, restart.get(name, 0)) for name, x in terms.items()})

"""What a fitted population says of each parameter, or of any other quantity that its cells have."""

from typing import NamedTuple

import numpy as np

from mljax.jobs.population.design.coded_design import CodedDesign
from mljax.jobs.population.statistics.inference import Coefficients, Law, law_of, law_of_observed
from mljax.jobs.population.statistics.joint_fit import JointState, conclusion
from mljax.jobs.population.statistics.joint_model import JointModel

_LEAST_SHARE = 0.05  # of a posterior's precision, that is taken to come from its own cell


class Finding(NamedTuple):
    """On the population's scale. A common parameter has neither effects nor spreads."""

    typical: Coefficients
    effects: Coefficients | None  # (terms,)
    spreads: dict[str, float]  # the sd at each level
    effect_spreads: dict[str, float]  # and that of each effect that may vary
    residuals: np.ndarray  # (rows,)


def _at(coefficients: Coefficients, index: int | tuple[slice, int]) -> Coefficients:
    return Coefficients(*(values[index] for values in coefficients))


def _finding(law: Law, quantity: int, column: int | None, design: CodedDesign) -> Finding:
    """`column` is its place among those that vary."""
    found = Finding(_at(law.typical, quantity), None, {}, {}, law.residuals[:, quantity])
    if column is None:
        return found
    sds = np.sqrt(law.variances[:, column]).tolist()
    return found._replace(
        effects=_at(law.effects, np.s_[:, column]),
        spreads=dict(zip(design.units, sds[-len(design.units) :], strict=True)),
        effect_spreads=dict(zip(design.slopes, sds[: -len(design.units)], strict=False)),
    )


def of_values(values: np.ndarray, design: CodedDesign, errors: np.ndarray | None = None) -> Finding | None:
    """From a value for each row, or NaN. None if those that are there do not allow the comparison.

    A row counts for less the larger its standard error is. A missing one is taken as the others' median.
    """
    known, residuals = np.isfinite(values), np.full(len(values), np.nan)
    if not (own := design.of_rows(known)) or not np.ptp(values[known]) > 0:
        return None
    doubts = np.zeros(known.sum()) if errors is None or np.isnan(errors[known]).all() else errors[known]
    doubts = np.nan_to_num(doubts, nan=np.nanmedian(doubts))
    law = law_of_observed(
        values[known], own.matrix, list(own.units.values()), list(own.slopes.values()), doubts
    )
    found = _finding(law, 0, 0, own)
    residuals[known] = found.residuals
    return found._replace(spreads=dict.fromkeys(design.units, 0.0) | found.spreads, residuals=residuals)


def _of_joint_fit(model: JointModel, state: JointState, design: CodedDesign) -> dict[str, Finding]:
    linear, coefficients, _ = conclusion(model, state)
    law, columns = law_of(linear, state.variances, state.typical, coefficients), np.cumsum(model.varies) - 1
    return {
        name: _finding(law, k, columns[k] if model.varies[k] else None, design)
        for k, name in enumerate(model.scale.names)
    }


class Posteriors(NamedTuple):
    """Of each row's parameters, and the priors that those had. All are (rows, parameters), on the scale."""

    value: np.ndarray
    sd: np.ndarray
    prior_mean: np.ndarray
    prior_sd: np.ndarray


def _of_posteriors(cells: Posteriors, design: CodedDesign) -> Finding | None:
    """Of one parameter. The common prior has drawn all cells together, and would shrink an effect as much.

    So effects come from what is left of each posterior when that prior is divided out.
    """
    own_share = np.nan_to_num(1 - (cells.sd / cells.prior_sd) ** 2, nan=1).clip(_LEAST_SHARE)
    unshrunk = cells.prior_mean + (cells.value - cells.prior_mean) / own_share
    found, compared = (
        of_values(cells.value, design),
        of_values(unshrunk, design, cells.sd / np.sqrt(own_share)),
    )
    return found._replace(effects=compared.effects) if found and compared else found


def of_parameters(
    model: JointModel, state: JointState, design: CodedDesign, cells: Posteriors | None
) -> dict[str, Finding]:
    """Those that vary are compared on the `cells`' posteriors, where those are given."""
    found: dict[str, Finding | None] = (
        {} if cells and model.varies.all() else {**_of_joint_fit(model, state, design)}
    )
    for k in np.flatnonzero(model.varies) if cells else ():
        assert cells is not None
        own, is_lacking = (
            Posteriors(*(x[:, k] for x in cells)),
            model.absent[:, k] | np.isnan(state.rows.height),
        )
        found[model.scale.names[k]] = _of_posteriors(
            own._replace(value=np.where(is_lacking, np.nan, own.value)), design
        )
    return {name: finding for name in model.scale.names if (finding := found[name])}


def posteriors_within(model: JointModel, state: JointState) -> Posteriors:
    """As the joint fit leaves them."""
    linear, _, posterior = conclusion(model, state)
    prior_sd = np.zeros(model.absent.shape)
    prior_sd[:, model.varies] = np.sqrt(state.variances[-1])
    sd = np.sqrt(linear.row_covariances(state.variances).diagonal(0, 1, 2))
    return Posteriors(state.rows.centre, sd, posterior.expected, np.where(prior_sd > 0, prior_sd, np.inf))


def log_likelihood(model: JointModel, state: JointState) -> tuple[float, int]:
    """Laplace's approximation at its maximum, and the number of parameters that it is maximised over.

    It is not the restricted likelihood, which could not compare models with different effects.
    """
    linear = model.linearised(state.rows, state.typical)
    variances = linear.best_variances(state.variances, model.least, model.most, restricted=False)
    coefficients = conclusion(model, state._replace(variances=variances))[1]
    marginal = linear.marginal(variances)
    return marginal.at(coefficients) - marginal.log_determinant / 2, len(coefficients) + variances.size


def on_a_bound(model: JointModel, state: JointState) -> list[str]:
    """The parameters that most cells have on a bound."""
    low, high = model.on_bounds(state.rows.centre)
    return np.array(model.scale.names)[((low | high) & ~model.absent).mean(0) > 0.5].tolist()


def status_of(model: JointModel, state: JointState, found: dict[str, Finding]) -> tuple[str, str | None]:
    """Also a message, unless it is "ok"."""
    reach = dict(zip(model.scale.names, model.reach, strict=True))
    excused = (*model.scale.incidental, *on_a_bound(model, state))
    if vague := [name for name, x in found.items() if name not in excused and not x.typical.se < reach[name]]:
        return "unidentified", (
            f"The recordings together do not determine {', '.join(vague)}. Hold such a parameter (--params, "
            "--free), give it a --prior, or add cells that fire."
        )
    if not state.converged:
        return (
            "not_converged",
            "The estimate was still moving in the last round. Free fewer parameters (--free).",
        )
    return "ok", None

"""What a fitted population says of each parameter, or of any other quantity that its cells have."""

from typing import NamedTuple

import numpy as np

from mljax.populations.coded_design import CodedDesign
from mljax.populations.inference import Coefficients, Law, law_of, law_of_observed
from mljax.populations.joint_fit import JointState, conclusion
from mljax.populations.joint_model import JointModel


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


def of_values(values: np.ndarray, design: CodedDesign) -> Finding | None:
    """From a value for each row, or NaN. None if those that are there do not allow the comparison."""
    known, residuals = np.isfinite(values), np.full(len(values), np.nan)
    if not (own := design.of_rows(known)) or not np.ptp(values[known]) > 0:
        return None
    law = law_of_observed(values[known], own.matrix, list(own.units.values()), list(own.slopes.values()))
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


def of_parameters(
    model: JointModel, state: JointState, design: CodedDesign, fitted: np.ndarray
) -> dict[str, Finding]:
    """`fitted` has each row's final values. Where the likelihood is rough, their scatter gives the errors."""
    joint = {} if model.is_rough and model.varies.all() else _of_joint_fit(model, state, design)
    values = np.where(model.absent | np.isnan(state.rows.height)[:, None], np.nan, fitted).T
    found = {
        name: of_values(values[k], design) if model.is_rough and model.varies[k] else joint[name]
        for k, name in enumerate(model.scale.names)
    }
    return {name: finding for name, finding in found.items() if finding}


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
    """Also a message, unless it is "ok". A rough likelihood is climbed for a fixed number of rounds."""
    reach = dict(zip(model.scale.names, model.reach, strict=True))
    excused = (*model.scale.incidental, *on_a_bound(model, state))
    if vague := [name for name, x in found.items() if name not in excused and not x.typical.se < reach[name]]:
        return "unidentified", (
            f"The recordings together do not determine {', '.join(vague)}. Hold such a parameter (--params, "
            "--free), give it a --prior, or add cells that fire."
        )
    if not (state.converged or model.is_rough):
        return (
            "not_converged",
            "The estimate was still moving in the last round. Free fewer parameters (--free).",
        )
    return "ok", None

"""The joint fit by Laplace's approximation. As in Lindstrom and Bates (1990), two updates take turns.

In each round every cell climbs under the population as its prior. Its likelihood is then taken as quadratic,
which makes the model linear: the spreads are estimated by REML, and the common parameters take a damped step.
Those rounds take each cell's curvature as fixed. Once they settle, a few more allow for its slope.
"""

from collections.abc import Callable, Sequence
from itertools import count
from typing import NamedTuple

import numpy as np
from scipy.optimize import lsq_linear

from mljax.batch.mapping import joined, take, where
from mljax.jobs.population.statistics.cell_climbs import Assignment
from mljax.jobs.population.statistics.joint_model import Alone, JointModel, centre_and_scatter
from mljax.jobs.population.statistics.mixed_model import Conditional, Marginal, MixedModel, Quadratics

# In log-likelihood: what a step of the common parameters may still promise, and each cell may still move by.
_TOLERANCE = 5e-3
_FIRST_DAMPING, _LEAST_DAMPING = 1e-4, 1e-8

# A spread this small beside a cell's own error, both squared, holds the cell at what is expected of it.
_NEGLIGIBLE = 1e-4

_NUDGE = 0.02  # of the longest step, for a finite difference

# The slope holds only near where it was measured, so it is not followed far.
TILTED_ROUNDS = 4

# Takes the number of the call, some rows, their assignments and the steps allowed.
Climber = Callable[[int, np.ndarray, Assignment, int], Quadratics]


class JointState(NamedTuple):
    rows: Quadratics  # the best so far
    typical: np.ndarray  # the point around which they were found
    variances: np.ndarray
    damping: float
    promised: float  # by the step to the `trial`
    trial: np.ndarray  # the next typical values
    assignment: Assignment
    tilt: np.ndarray | float = 0.0  # what the curvature's slope adds to each row's gradient
    converged: bool = False
    rounds: int = 1


class _Profile(NamedTuple):
    """The likelihood of the common parameters, with all other coefficients at their best."""

    marginal: Marginal
    common: np.ndarray  # a mask of the coefficients
    at_zero: np.ndarray  # the coefficients, if the common ones stay
    response: np.ndarray  # and how they follow a step of those

    @classmethod
    def of(cls, linear: MixedModel, variances: np.ndarray, varies: np.ndarray) -> "_Profile":
        marginal = linear.marginal(variances).with_prior(linear.prior)
        common = np.isin(np.arange(len(marginal.gradient)), np.flatnonzero(~varies))
        solved = np.linalg.solve(
            marginal.information[np.ix_(~common, ~common)],
            np.column_stack([marginal.gradient, -marginal.information[:, common]])[~common],
        )
        both = np.column_stack([np.zeros(len(common)), np.eye(len(common))[:, common]])
        both[~common] = solved
        return cls(marginal, common, both[:, 0], both[:, 1:])

    @property
    def height(self) -> float:
        return self.marginal.at(self.at_zero)

    def stepped(self, low: np.ndarray, high: np.ndarray, damping: float) -> np.ndarray:
        """The coefficients after a Levenberg-Marquardt step of the common ones, within a box."""
        if not self.common.any():
            return self.at_zero
        gradient = self.response.T @ (self.marginal.gradient - self.marginal.information @ self.at_zero)
        information = self.response.T @ self.marginal.information @ self.response
        scale = np.sqrt(np.diagonal(information))
        root = np.linalg.cholesky(information / np.outer(scale, scale) + damping * np.eye(len(scale)))
        found = lsq_linear(
            root.T, np.linalg.solve(root, gradient / scale), (low * scale, high * scale), "bvls"
        )
        return self.at_zero + self.response @ (found.x / scale)


def _weights(model: JointModel, variances: np.ndarray) -> np.ndarray:
    """Of each row's prior. They are 0 for what is common or absent."""
    weights = np.zeros(model.absent.shape)
    weights[:, model.varies] = np.where(variances > 0, variances, np.inf) ** -0.5
    return weights * ~model.absent


def first_assignments(model: JointModel, alone: Alone) -> tuple[Assignment, Assignment]:
    """Each row from its own fit if that is sound; and all from the most ordinary of those fits."""
    points, (centre, scatter) = model.scale.point(alone.position), centre_and_scatter(model.scale, alone)
    scatter = np.clip(scatter, 1e-3 * model.reach, model.reach)
    oddness = np.nan_to_num((np.abs(points - centre) / scatter).sum(1), nan=np.inf)
    ordinary = np.lexsort((oddness, ~alone.is_sound))[0]
    shared = np.where(model.absent[ordinary], centre, points[ordinary])
    variances = np.clip(scatter[model.varies] ** 2, model.least[-1], model.most[-1])
    mean = np.tile(np.where(model.varies, centre, shared), (len(points), 1))
    own, same = (
        Assignment(np.where(keeps | model.absent, points, shared), mean, _weights(model, variances))
        for keeps in (alone.is_sound[:, None] & model.varies, False)
    )
    return own, same


def higher(first: Quadratics, second: Quadratics, task: Assignment) -> Quadratics:
    """Row by row, counting the prior."""
    one, other = (
        x.height - ((task.weight * (x.centre - task.mean)) ** 2).sum(1) / 2 for x in (first, second)
    )
    return where((one >= other) | np.isnan(other), first, second)


def _planned(model: JointModel, state: JointState) -> JointState:
    """With the next trial, from the best rows so far."""
    rows, typical, variances = state.rows, state.typical, state.variances
    linear, common = model.linearised(rows, typical), ~model.varies
    profile, trust = _Profile.of(linear, variances, model.varies), model.scale.trust
    low, high = np.clip(model.lower - typical, -trust, 0), np.clip(model.upper - typical, 0, trust)
    coefficients = profile.stepped(low[common], high[common], state.damping)
    before, after = (linear.posterior(variances, x) for x in (profile.at_zero, coefficients))
    curvature = np.diagonal(rows.information, axis1=1, axis2=2)[:, model.varies]
    weights = _weights(model, variances[-1] * (variances[-1] * curvature > _NEGLIGIBLE))
    # A cell only follows the step. Its own climb is a safer way to its maximum than the linear model's jump.
    start = np.where(
        weights > 0, rows.centre + after.rows - before.rows, after.rows.clip(model.lower, model.upper)
    )
    return state._replace(
        promised=profile.marginal.at(coefficients) - profile.height,
        trial=(typical + coefficients[: len(typical)]).clip(model.lower, model.upper),
        assignment=Assignment(np.where(model.absent, rows.centre, start), after.expected, weights),
    )


def init(model: JointModel, first: Assignment, rows: Quadratics) -> JointState:
    """`rows` come from the `first` assignment."""
    typical, weights = first.mean[0], first.weight.max(0)[model.varies]
    guess = np.tile(np.where(weights > 0, weights, 1) ** -2.0 / len(model.least), (len(model.least), 1))
    variances = model.linearised(rows, typical).best_variances(guess, model.least, model.most)
    return _planned(model, JointState(rows, typical, variances, _FIRST_DAMPING, 0.0, typical, first))


def step(model: JointModel, state: JointState, rows: Quadratics) -> JointState:
    """`rows` come from the state's assignment."""
    rows = rows._replace(gradient=rows.gradient + state.tilt)
    before, after = model.linearised(state.rows, state.typical), model.linearised(rows, state.trial)
    old, new = (_Profile.of(x, state.variances, model.varies).height for x in (before, after))
    gain = new - old + np.sum(state.tilt * (rows.centre - state.rows.centre))
    has_failed = np.isnan(rows.height) & ~np.isnan(state.rows.height)
    if state.promised > _TOLERANCE and (gain < 0 or has_failed.any()):
        return _planned(model, state._replace(damping=max(8 * state.damping, _FIRST_DAMPING)))
    rows = where(has_failed, state.rows, rows)
    moves = (rows.centre - state.rows.centre) * ~model.absent
    moved = np.vecdot(moves, np.matvec(rows.information, moves)).mean() / 2
    variances = model.linearised(rows, state.trial).best_variances(state.variances, model.least, model.most)
    damping = max(state.damping * (0.2 if gain > state.promised / 2 else 1.5), _LEAST_DAMPING)
    later = _planned(
        model, state._replace(rows=rows, typical=state.trial, variances=variances, damping=damping)
    )
    return later._replace(converged=bool(max(moved, later.promised) < _TOLERANCE))


def _probes(model: JointModel, state: JointState) -> list[Assignment]:
    """The rows where they are, and then with each parameter nudged in turn."""
    nudges, centre = np.diag(_NUDGE * model.scale.trust), state.rows.centre
    return [Assignment(centre + nudge, centre, 0 * centre) for nudge in (0, *nudges)]


def _tilted(model: JointModel, state: JointState, probed: Sequence[Quadratics]) -> JointState:
    """A cell counts for more where its likelihood is wider. Ignoring that would bias the typical values."""
    covariances = model.linearised(state.rows, state.typical).row_covariances(state.variances)
    here, *nudged = (
        np.where(np.isnan(x.height), np.nan, (covariances * x.information).sum((1, 2))) for x in probed
    )
    tilt = np.nan_to_num((here - np.array(nudged)).T / (2 * _NUDGE * model.scale.trust))
    rows = state.rows._replace(gradient=state.rows.gradient + tilt)
    return _planned(model, state._replace(rows=rows, tilt=tilt, converged=False))


def conclusion(model: JointModel, state: JointState) -> tuple[MixedModel, np.ndarray, Conditional]:
    """The linear model and its coefficients, with the common parameters where the cells have them."""
    linear = model.linearised(state.rows, state.typical)
    coefficients = _Profile.of(linear, state.variances, model.varies).at_zero
    return linear, coefficients, linear.posterior(state.variances, coefficients)


def fit_jointly(
    models: Sequence[JointModel], alone: Sequence[Alone], climb: Climber, *, rugged: bool
) -> list[JointState]:
    """Several populations of one size, whose rows follow one another, and climb as one batch.

    Where the likelihood is `rugged`, a cell's own fit may lie on another hill than the others'.
    """
    effort = models[0].plan
    size, calls, everyone = len(models[0].absent), count(), range(len(models))

    def climbed(which: Sequence[int], tasks: Sequence[Assignment], steps: int) -> list[Quadratics]:
        rows = np.add.outer(size * np.array(which), np.arange(size)).ravel()
        found = climb(next(calls), rows, joined(tasks), steps)
        return [take(found, slice(k * size, (k + 1) * size)) for k in range(len(which))]

    def settled(states: list[JointState], rounds: int) -> list[JointState]:
        for _ in range(rounds):
            if waiting := [k for k in everyone if not states[k].converged]:
                rows = climbed(waiting, [states[k].assignment for k in waiting], effort.steps)
                for k, found in zip(waiting, rows, strict=True):
                    states[k] = step(models[k], states[k], found)._replace(rounds=states[k].rounds + 1)
        return states

    own, same = zip(*map(first_assignments, models, alone), strict=True)
    rows = climbed(everyone, own, effort.first_steps)
    if rugged:
        rows = list(map(higher, rows, climbed(everyone, same, effort.first_steps), own))
    states = settled(list(map(init, models, own, rows)), effort.rounds - 1)
    if not models[0].is_final:
        return [state._replace(converged=True) for state in states]
    probed = [climbed(everyone, tasks, 1) for tasks in zip(*map(_probes, models, states), strict=True)]
    tilted = settled(list(map(_tilted, models, states, zip(*probed, strict=True))), TILTED_ROUNDS)
    return [late._replace(converged=early.converged) for early, late in zip(states, tilted, strict=True)]

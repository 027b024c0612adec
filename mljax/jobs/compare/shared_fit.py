"""One fit of all recordings, with shared kinetics, under every hypothesis."""

import logging
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from mljax.errors import InputError
from mljax.jobs.compare.climbing import Height, Landscape, Shared, climb
from mljax.jobs.compare.evaluating import Evaluator, Missed
from mljax.jobs.compare.hypotheses import Hypothesis
from mljax.jobs.compare.setting import Setting
from mljax.model.kinds import LEAK, kinds_of
from mljax.objectives.balance.constants import CONSTANTS
from mljax.objectives.balance.model_errors import Errors, parts_of

_log = logging.getLogger("mljax")

_PLAIN_STEPS = 25  # more let the channels stray from their roles, and name no more blocks
_ROUNDS, _ROUND_STEPS, _IMPROVEMENTS = 3, 12, 4
_OWN_STEPS, _SECOND_STEPS = 6, 4
_LEADERS, _LAST_STEPS = 5, 10
_FINE, _ROUGH = 0.03, 0.2  # in log-likelihood


class HypothesisFit(NamedTuple):
    landscape: Landscape
    top: Height

    @property
    def evidence(self) -> float:
        return self.landscape.evidence(self.top)

    @property
    def coefficients(self) -> tuple[np.ndarray, np.ndarray]:
        """Their values and their sds, with a row for each later recording."""
        sds = np.sqrt(np.linalg.inv(self.top.curvature).diagonal())
        return self.landscape.split(self.top.point)[1], self.landscape.split(sds)[1]

    @property
    def first_change(self) -> tuple[np.ndarray, np.ndarray]:
        """The mean and the covariance of the second recording's coefficients."""
        own = self.landscape.split(np.arange(len(self.top.point)))[1][0]
        return self.top.point[own], np.linalg.inv(self.top.curvature)[np.ix_(own, own)]


class JointFit(NamedTuple):
    each: list[HypothesisFit]  # in the order of the hypotheses
    errors: Errors
    currents: np.ndarray  # (rows, channels), outward: those of the first, plain fit


def _own_prior(setting: Setting) -> Shared:
    """The neuron's. The bounds that it does not state itself are wider than in a fit."""
    space, priors = setting.space, setting.prepared.free.priors
    mean, lower, upper = (np.array(x, float) for x in (space.position(space.held), space.lower, space.upper))
    sd = (upper - lower) / 6
    for k, (name, logged) in enumerate(zip(space.free, space.logged, strict=True)):
        if prior := priors.get(name):
            mean[k] = np.log(prior.mean) if logged else prior.mean
            sd[k] = prior.sd * prior.mean ** (int(prior.log) - int(logged))
        if prior and not (name in space.held.neuron.parameters and space.held.neuron.parameter(name).bounds):
            reach = np.array([min(mean[k] - lower[k], 3 * sd[k]), upper[k] - mean[k]])
            lower[k], upper[k] = mean[k] + CONSTANTS.reach * reach * [-1, 1]
    return Shared(mean, np.diag(sd**-2.0), sd, lower, upper)


def _starts(setting: Setting, landscape: Landscape) -> list[np.ndarray]:
    """Behind an access resistance, the usual cell may escape the clamp. One without sodium cannot."""
    kinds, space = kinds_of(setting.prepared.held.neuron), setting.space
    sodium = space.among(tuple(size for name, (size,) in setting.changes.channels if kinds[name] == "sodium"))
    if space.held.access_MOhm is None or not sodium.any():
        return [landscape.mean]
    quiet = np.where(sodium, landscape.shared.lower, landscape.shared.mean)
    return [landscape.mean, np.append(quiet, landscape.mean[len(quiet) :])]


def _plain_fit(setting: Setting, several: Hypothesis, evaluate: Evaluator) -> HypothesisFit:
    """By least squares, in which the model must explain all that it can.

    Its posterior is the prior from then on. Otherwise the errors' law would take over whole currents.
    """
    rows, calm = setting.rows, setting.calm
    variance = (
        calm**2 * (1 + 3 / rows.duration)
        + (CONSTANTS.plain_active * rows.activity) ** 2
        + (0.3 * rows.jump * setting.cell.resistance) ** 2
    )
    whitening = np.diag(10 / np.sqrt(variance * len(variance) / CONSTANTS.plain_rows))
    # With narrower sds, a deep block would pass for a slight one of a larger current.
    sd = several.sd.copy()
    sd[: len(setting.changes.channels)] = CONSTANTS.plain_block
    landscape = Landscape(several._replace(sd=sd), _own_prior(setting), setting.origins.recording, whitening)
    starts = _starts(setting, landscape)
    top = max(
        climb(evaluate, [landscape] * len(starts), starts, _PLAIN_STEPS, 10, _FINE), key=lambda one: one.value
    )
    if not np.isfinite(top.value):
        raise InputError(
            f"{setting.prepared.traces[0].source}: the model's currents are not finite along this recording. "
            "Check its unit, and the model's formulas at its voltages."
        )
    return HypothesisFit(replace(landscape, hypothesis=several), top)


def _improved(errors: Errors, fitted: HypothesisFit) -> Errors:
    landscape, top = fitted
    slopes = landscape.slopes(top.missed)
    at_mean = top.missed.current - slopes @ (top.point - landscape.mean)
    for _ in range(_IMPROVEMENTS):
        errors = errors.improved(at_mean, slopes, landscape.precision)
    return errors


def _with_errors(
    setting: Setting, plain: HypothesisFit, currents: np.ndarray, evaluate: Evaluator
) -> tuple[HypothesisFit, Errors]:
    """The fit in which every conductance may change, and the errors that it leaves."""
    landscape, top = plain
    size, gated = len(landscape.shared.mean), [name != LEAK for name, _ in setting.changes.channels]
    precision = np.linalg.inv(np.linalg.inv(top.curvature)[:size, :size])
    landscape = replace(
        landscape, shared=landscape.shared._replace(mean=top.point[:size], precision=precision)
    )
    active = np.hypot(
        setting.rows.activity, CONSTANTS.cancelling * np.linalg.norm(currents[:, gated], axis=1)
    )
    errors = Errors.first(parts_of(setting.rows, setting.origins, setting.cell, setting.calm, active))
    for _ in range(1 + _ROUNDS):
        errors = _improved(errors, HypothesisFit(landscape, top))
        landscape = replace(landscape, whitening=errors.whitening)
        (top,) = climb(evaluate, [landscape], [top.point], _ROUND_STEPS, 3, _FINE)
    return HypothesisFit(landscape, top), errors


def _start_from(other: HypothesisFit, landscape: Landscape) -> np.ndarray:
    """The best point under this hypothesis, as far as the slopes at the `other`'s top can tell."""
    (position, _), changes, missed = (
        landscape.split(other.top.point),
        other.landscape.changes(other.top.point),
        other.top.missed,
    )
    point = np.append(position, np.pad(changes[1:], ((0, 0), (0, 1))))
    here = landscape.height(point, Missed(*missed))
    damping = np.pad(3 / landscape.shared.sd**2, (0, len(point) - len(position)))
    return point + np.linalg.solve(here.curvature + np.diag(damping), here.gradient)


def _from(
    other: HypothesisFit, landscapes: Sequence[Landscape], steps: int, evaluate: Evaluator
) -> list[HypothesisFit]:
    starts = [_start_from(other, one) for one in landscapes]
    return list(map(HypothesisFit, landscapes, climb(evaluate, landscapes, starts, steps, 1, _ROUGH)))


def _again_from_best(each: Sequence[HypothesisFit], steps: int, evaluate: Evaluator) -> list[HypothesisFit]:
    """What one hypothesis has learnt of the shared parameters must not count as evidence for it."""
    best = max(each[1:], key=lambda one: one.evidence)
    again = _from(best, [one.landscape for one in each], steps, evaluate)
    return [max(pair, key=lambda one: one.top.value) for pair in zip(each, again, strict=True)]


def _finished(each: Sequence[HypothesisFit], evaluate: Evaluator) -> list[HypothesisFit]:
    """The leaders climb on, beside the first two: a fit that stopped short would pass for a worse one."""
    chosen = [0, 1, *(2 + np.argsort([-one.evidence for one in each[2:]])[:_LEADERS]).tolist()]
    landscapes, starts = [each[k].landscape for k in chosen], [each[k].top.point for k in chosen]
    climbed = list(
        map(HypothesisFit, landscapes, climb(evaluate, landscapes, starts, _LAST_STEPS, 0.5, _ROUGH))
    )
    found = dict(zip(chosen, _again_from_best(climbed, _OWN_STEPS, evaluate), strict=True))
    return [found.get(k, one) for k, one in enumerate(each)]


def fit_jointly(setting: Setting, hypotheses: Sequence[Hypothesis], evaluate: Evaluator) -> JointFit:
    """Each hypothesis starts from the fit of several changes, and then again from the best of them all."""
    _log.info("Fitting the recordings jointly")
    plain = _plain_fit(setting, hypotheses[0], evaluate)
    currents = -plain.top.missed.of_change[:, : len(setting.changes.channels)]
    several, errors = _with_errors(setting, plain, currents, evaluate)
    _log.info("Trying each kind of current")
    landscapes = [replace(several.landscape, hypothesis=one) for one in hypotheses[1:]]
    each = [several, *_from(several, landscapes, _OWN_STEPS, evaluate)]
    return JointFit(_finished(_again_from_best(each, _SECOND_STEPS, evaluate), evaluate), errors, currents)

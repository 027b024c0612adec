"""Find the current whose recording would best determine some conductances."""

import logging
import warnings
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from mljax import checks, limits
from mljax.batch.mapping import Progress
from mljax.checks import Names, names_in
from mljax.errors import InputError, OptionError
from mljax.jobs.compare.answers import RIVAL
from mljax.jobs.compare.comparison_result import Comparison
from mljax.jobs.fit.fitting import fit as fit_cell
from mljax.jobs.fitted import validity
from mljax.jobs.fitted.fit_result import Fit, cell_of
from mljax.jobs.fitted.predicting import one_fit
from mljax.jobs.stimulus import waveforms
from mljax.jobs.stimulus.judging import Judge, Judged, make_judge
from mljax.jobs.stimulus.stimulus_result import Stimulus
from mljax.model.changes import sizes_of
from mljax.model.kinds import kinds_of
from mljax.provenance import library_versions
from mljax.recordings.trace import by_mode

_log = logging.getLogger("mljax")

_QUIET_MS = 50.0  # at the holding current, at either end
_LADDER, _KEPT = 8, 8
_POOR_FACTOR = 2.0  # of an interval

_BEYOND = "The current goes beyond the fitted ones, where the model may be wrong about what is safe."
_FUTILE = (
    "No current within these limits helps much, since these conductances trade off against their gates. "
    "Allow a wider --current, hold the kinetics that you know, or add a voltage clamp."
)


def _fit_of(result: Fit | Comparison, seed: int, memory_mib: float | None) -> Fit:
    """A comparison's joint fit has never had to fire, so its first recording is fitted as any other."""
    if isinstance(result, Comparison):
        if not (sweeps := by_mode(result.before)[0]):
            raise InputError(
                "A stimulus is a current, and this comparison has no current clamp. Give one that has."
            )
        result = fit_cell(
            sweeps,
            pool=True,
            model=result.model,
            method="tracking",
            params=result.held,
            seed=seed,
            memory_mib=memory_mib,
        )
    cell_of(fit := one_fit(result))  # which refuses a failed fit
    if fit.settings["method"] == "clamp" or fit.whole_cell is None:
        raise InputError(
            f"{fit.source}: a stimulus needs a fit to current clamp, under different currents in known pA."
        )
    if not fit.joint_covariance:
        raise InputError(
            f"{fit.source}: an earlier release made this fit, and kept no posterior. Fit it again."
        )
    return replace(fit, seed=seed)


def _targets(result: Fit | Comparison, fit: Fit, asked: Names) -> list[str]:
    kinds = kinds_of(fit.model)
    sizes = {size: kinds[name] for name, size in sizes_of(fit.model).items()}
    able = {name: kind for name, kind in sizes.items() if name in fit.free and name not in fit.on_bound}
    if not able:
        raise InputError(f"{fit.source}: this fit has estimated no conductance. Free one with --free.")
    if asked is not None:
        known = [
            checks.known_name(x, [*able, *able.values()], "conductance or kind") for x in names_in(asked)
        ]
        chosen = [name for name, kind in able.items() if {name, kind} & {*known}]
    elif isinstance(result, Comparison):
        least = 1 if result.changed in result.candidates else 2
        kinds_in_turn = enumerate(result.candidates.items())
        rivals = [kind for k, (kind, one) in kinds_in_turn if k < least or one["probability"] >= RIVAL]
        chosen = [name for name, kind in able.items() if kind in rivals]
    else:
        chosen = [name for name in able if not fit.interval[name][1] < _POOR_FACTOR * fit.interval[name][0]]
    return chosen or list(able)


def _unknown(result: Fit | Comparison, fit: Fit) -> list[str]:
    """Two recordings share their kinetics. So only conductances and drift can hide which current changed."""
    if not isinstance(result, Comparison):
        return list(fit.joint_covariance)
    drift = "electrode", fit.model.leak.reversal
    return [x for x in fit.joint_covariance if fit.model.role(x) == "conductance" or x in drift]


def _range(ends: Sequence[float | None] | None, usual: tuple[float, float], what: str) -> tuple[float, float]:
    if ends is not None and np.array(ends, object).shape != (2,):
        raise OptionError(f"Give {what} as a pair, low and high, not {ends!r}.")
    low, high = (
        x if end is None else checks.finite(end, what) for end, x in zip(ends or usual, usual, strict=True)
    )
    if not low < high:
        raise OptionError(f"In {what}, the low end, {low:g}, must lie below the high one, {high:g}.")
    return low, high


@dataclass(frozen=True)
class _Brief:
    """Plays waveforms to the draws of a cell, and scores them."""

    judge: Judge
    targets: list[int]
    holding: float
    currents: tuple[float, float]
    voltages: tuple[float, float]

    def played(self, levels: np.ndarray) -> np.ndarray:
        """In pA, on the judge's samples."""
        (low, high), quiet = self.currents, round(_QUIET_MS / waveforms.GRID_MS)
        grid = np.pad(low + (high - low) * levels, ((0, 0), (quiet, quiet + 1)), constant_values=self.holding)
        time = self.judge.dt * np.arange(round((grid.shape[1] - 1) * waveforms.GRID_MS / self.judge.dt) + 1)
        return grid[:, (time / waveforms.GRID_MS + 1e-6).astype(int)]

    def excess(self, judged: Judged) -> np.ndarray:
        """In mV, beyond the safe voltages."""
        return np.maximum(self.voltages[0] - judged.lowest, judged.highest - self.voltages[1]).clip(0)

    def costs(self, levels: np.ndarray) -> np.ndarray:
        """Any unsafe waveform is worse than every safe one."""
        judged = self.judge(self.played(levels))
        return np.where(
            (excess := self.excess(judged)) > 0, 100 + excess, np.log(judged.sd[:, self.targets]).mean(1)
        )

    def within_safe_steps(self, size: int) -> "_Brief":
        """The range of current narrows to the steps that are safe when they last."""
        (low, high), shares = self.currents, np.linspace(1, 0, _LADDER, endpoint=False)
        steps = self.holding + np.outer([low - self.holding, high - self.holding], shares)
        judged = self.judge(self.played(np.tile((steps.reshape(-1, 1) - low) / (high - low), size)))
        is_safe = (self.excess(judged) == 0).reshape(steps.shape)
        if not is_safe.any(1).all():
            raise InputError(
                f"Even near its holding current, the fitted cell leaves {self.voltages[0]:g} to "
                f"{self.voltages[1]:g} mV. Widen --voltage, or narrow --current."
            )
        low, high = steps[[0, 1], is_safe.argmax(1)].tolist()
        return replace(self, currents=(low, high))


def _best_waveform(
    brief: _Brief, steps: np.ndarray, candidates: int, rounds: int, progress: Progress | None
) -> np.ndarray:
    random = np.random.default_rng(brief.judge.fit.seed)
    kept, kept_costs = np.zeros((0, len(steps))), np.zeros(0)
    tried = np.array([steps, *(waveforms.random_waveform(len(steps), random) for _ in range(candidates - 1))])
    for done in range(rounds):
        costs = np.append(kept_costs, brief.costs(tried))
        best = np.argsort(costs, kind="stable")[:_KEPT]
        kept, kept_costs = np.vstack([kept, tried])[best], costs[best]
        tried = np.array([waveforms.offspring(kept, random) for _ in range(candidates)])
        if progress:
            progress(done + 1, rounds)
    return kept[0]


def stimulus(
    result: Fit | Comparison,
    *,
    conductances: Names = None,
    duration: float = 3000.0,
    current: Sequence[float | None] | None = None,
    voltage: Sequence[float | None] = (-110.0, -20.0),
    candidates: int = 32,
    rounds: int = 12,
    draws: int = 2,
    seed: int = 0,
    memory_mib: float | None = None,
    progress: Progress | None = None,
) -> Stimulus:
    """Design the current whose recording would best determine some conductances of a fitted cell.

    Args:
        result: A `Fit`, or a `Comparison`.
        conductances: Their names, or their kinds. By default they are those that a fit determines poorly, or
            those of the kinds that a comparison could not tell apart.
        duration: In ms.
        current: The lowest and the highest current, in pA. By default they are those that were recorded.
        voltage: The lowest voltage that is safe, and the highest that may last for 50 ms, in mV.
        candidates: How many currents are judged side by side, in each round.
        rounds: How often new candidates are bred from the best.
        draws: From the posterior, on each of which every candidate is judged.
        seed: Of the random numbers.
        memory_mib: The working memory for a chunk of candidates, in MiB.
        progress: Called with the number of rounds done, and their total.
    """
    if not 4 * _QUIET_MS <= checks.finite(duration, "The duration") <= limits.STIMULUS_MS:
        raise OptionError(
            f"A stimulus lasts from {4 * _QUIET_MS:g} to {limits.STIMULUS_MS:,} ms, not {duration:g}."
        )
    for name, count in (("candidates", candidates), ("rounds", rounds), ("draws", draws)):
        checks.whole_number(count, f"The number of {name}", 1, limits.STIMULUS_SEARCH)
    limits.require_within(
        candidates * draws * duration / 1000,
        limits.STIMULUS_SECONDS,
        "simulated seconds in a round",
        "Use fewer candidates or draws",
    )
    checks.memory_budget(memory_mib)
    voltages, fit = (
        _range(voltage, (-110.0, -20.0), "the safe voltages"),
        _fit_of(result, checks.seed(seed), memory_mib),
    )
    recorded = np.concatenate([one.current for one in fit.traces if one.current is not None])
    currents = _range(current, (float(recorded.min()), float(recorded.max())), "the range of current")
    names, unknown = _targets(result, fit, conductances), _unknown(result, fit)
    judge = make_judge(fit, unknown, draws, memory_mib)
    size, holding = (
        round((duration - 2 * _QUIET_MS) / waveforms.GRID_MS),
        float(np.clip(recorded[0], *currents)),
    )
    _log.info("Judging the candidates")
    brief = _Brief(judge, list(map(unknown.index, names)), holding, currents, voltages).within_safe_steps(
        size
    )
    steps = waveforms.steps(size, float(np.interp(holding, brief.currents, (0, 1))))
    played = brief.played(np.array([_best_waveform(brief, steps, candidates, rounds, progress), steps]))
    found = _concluded(brief, names, played, currents, (recorded.min(), recorded.max()))
    for warning in found.warnings:
        warnings.warn(warning, stacklevel=2)
    return found


def _concluded(
    brief: _Brief,
    names: list[str],
    played: np.ndarray,
    asked: tuple[float, float],
    recorded: tuple[float, float],
) -> Stimulus:
    """`played` has the designed current, and then the steps."""
    judge, judged, (low, high) = brief.judge, brief.judge(played), brief.currents
    if brief.excess(judged)[0] > 0:
        raise InputError(
            "No candidate kept the cell within the safe voltages. Widen --voltage, or narrow --current."
        )
    now = judge.sds()
    errors = {
        name: {"now": float(now[k]), "designed": float(judged.sd[0, k]), "steps": float(judged.sd[1, k])}
        for name, k in zip(names, brief.targets, strict=True)
    }
    doubts = {
        _BEYOND: low < recorded[0] - 1e-3 or high > recorded[1] + 1e-3,
        _FUTILE: all(one["designed"] > 0.85 * one["now"] for one in errors.values()),
    }
    narrowed = f"Kept within {low:.3g} to {high:.3g} pA, since stronger steps leave the safe voltages."
    return Stimulus(
        source=judge.fit.source,
        dt=judge.dt,
        current=played[0],
        voltage=judged.voltage[0].astype(np.float32),
        errors=errors,
        current_range=[low, high],
        voltage_range=[float(judged.lowest[0]), float(judged.highest[0])],
        seed=judge.fit.seed,
        versions=library_versions(),
        warnings=validity.status_warnings(judge.fit) + [words for words, holds in doubts.items() if holds],
        notes=[narrowed] * (not np.allclose(brief.currents, asked)),
    )

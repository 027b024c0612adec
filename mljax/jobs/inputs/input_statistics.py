"""From an inferred input to an `Inputs`, with the reasons to doubt it."""

from collections.abc import Mapping, Sequence

import numpy as np

from mljax.jobs.inputs import input_checks
from mljax.jobs.inputs.input_job import Inferred, InputRequest
from mljax.jobs.inputs.input_model import SLOW_TAU
from mljax.jobs.inputs.input_result import Inputs, Statistic
from mljax.model.cell import Cell
from mljax.provenance import library_versions
from mljax.recordings.spikes import find_spikes
from mljax.recordings.trace import Trace, checksum
from mljax.solvers import residuals, status, uncertainty

_WHOLE_CELL = {"mS/cm2": "nS", "uA/cm2": "pA"}

# The inputs are told apart if each mean is known within this share, and this much of each variance followed.
_MOST_ERROR, _LEAST_EXPLAINED = 0.2, 0.25

# Signs of a wrong cell: the residuals' lag-1 correlation, their mean near spikes, and noise that it needed.
_MOST_CORRELATION, _MOST_LOCKED = 0.03, 0.3
_MOST_SLACK, _MOST_ADDED_SIGMA = 0.01, 0.03
_NOTICEABLE_MV = 1.0

_IMITATION = (
    "The cell is a model's imitation of a real one, so its own errors pass for input, above all near spikes "
    "and at voltages that its fit never saw. The bands and intervals allow for only part of that."
)


def _statistics(found: Inferred, per_pa: float | None) -> dict[str, Statistic]:
    space = found.space
    values, covariance, ends = uncertainty.in_own_units(
        found.optimum.position, found.optimum.covariance, space
    )
    named = dict[str, Statistic]()
    for name, value, variance, interval in zip(
        space.free, values, np.diagonal(covariance), ends, strict=True
    ):
        unit, scale = space.held.neuron.unit(name), 1.0
        if per_pa and unit in _WHOLE_CELL:
            unit, scale = _WHOLE_CELL[unit], 1 / per_pa
        named[name] = {
            "value": scale * float(value),
            "se": scale * float(variance) ** 0.5,
            "interval": [scale * float(end) for end in interval],
            "unit": unit,
        }
    return named


def _moved(mean: Statistic, average: float) -> Statistic:
    """An imitation's errors after each spike pull the likelihood's mean far from the estimate's `average`."""
    reach = uncertainty.Z_95 * mean["se"]
    return {**mean, "value": average, "interval": [average - reach, average + reach]}


def _not_apart(means: Mapping[str, Statistic], explained: Mapping[str, float], has_spikes: bool) -> list[str]:
    reasons = [
        f"the mean {name} is barely determined"
        for name, x in means.items()
        if not x["se"] < _MOST_ERROR * x["value"]
    ]
    reasons += [
        f"little of the {name}'s course is followed" for name, x in explained.items() if x < _LEAST_EXPLAINED
    ]
    reasons += ["without a spike, the split rests on the cell's leak and capacitance being exact"] * (
        not has_spikes
    )
    warning = (
        f"This recording does not separate excitation from inhibition: {'; '.join(reasons)}. Use a longer "
        "one with spikes or a changing current, or ask only for the net input with --kind current."
    )
    return [warning] * bool(reasons)


def _not_followed(explained: Mapping[str, float]) -> list[str]:
    warning = (
        f"The estimate follows {max(explained.values()):.0%} of the input's variance, so it says next to "
        "nothing about its course. Check that this is the right cell, and that it gets any such input."
    )
    return [warning] * (not max(explained.values()) >= _LEAST_EXPLAINED)


def _wrong_cell(found: Inferred, known: Cell, tests: residuals.ResidualTests) -> list[str]:
    trace, cell = found.trace, found.space.cell(found.optimum.position)
    peaks = trace.time[find_spikes(trace).peaks]
    locked, p = input_checks.locked_to_spikes(trace.time, np.asarray(found.smoothed.residuals), peaks)
    is_noisy = float(cell["slack"]) > _MOST_SLACK or float(cell["sigma"] - known["sigma"]) > _MOST_ADDED_SIGMA
    signs = {
        "are correlated": tests["independence_p"] < residuals.LEVEL
        and abs(tests["autocorrelation"]) > _MOST_CORRELATION,
        "take the same course around every spike": p < residuals.LEVEL and locked > _MOST_LOCKED,
        "are too large wherever the channels are open": is_noisy,
    }
    warning = (
        f"The residuals {', and '.join(sign for sign, holds in signs.items() if holds)}, so the cell is "
        "not quite the recorded one, or the amplifier filters. That biases the inputs. Let the doubtful "
        "parameters be fitted too (--free), or fit the cell again."
    )
    return [warning] * any(signs.values())


def _notes(
    found: Inferred, known: Cell, named: Mapping[str, Statistic], adjusted: Sequence[str]
) -> list[str]:
    notes, fitted = list(found.trace.notes), sum(np.ptp(piece.time) for piece in found.pieces)
    if len(found.pieces) > 1:
        notes.append(
            f"The statistics come from {len(found.pieces)} pieces spread over the recording, "
            f"{fitted / 1000:.2g} s in all (--samples)."
        )
    if SLOW_TAU in named:
        notes.append("The input swells and fades, so a slow part was added to it.")
    for name in adjusted:
        if (
            named[name]["unit"] == "mV"
            and abs(change := named[name]["value"] - float(known[name])) > _NOTICEABLE_MV
        ):
            notes.append(f"The cell's {name} was moved by {change:+.1f} mV to suit this recording.")
    return notes


def make_inputs(
    found: Inferred, known: Cell, recorded: Trace, request: InputRequest, *, in_pa: bool
) -> Inputs:
    names, time, scale = list(request.reversals), recorded.time, 1 / float(known.gain) if in_pa else 1.0
    named = _statistics(found, float(known.gain) if in_pa else None)
    covariance = np.asarray(found.smoothed.covariance)
    sds = np.sqrt(np.maximum(np.diagonal(covariance, axis1=1, axis2=2), 1e-30))
    estimate, sd = (
        {
            name: scale * np.interp(time, found.trace.time, column)
            for name, column in zip(names, table.T, strict=True)
        }
        for table in (np.asarray(found.smoothed.mean), sds)
    )
    if request.width is not None:
        named |= {
            f"{name}_mean": _moved(named[f"{name}_mean"], float(estimate[name].mean())) for name in names
        }
    explained = {name: input_checks.explained(estimate[name], sd[name]) for name in names}
    statistics = {
        name: {
            key: named[f"{name}_{key}"]
            for key in ("mean", "sd", "tau", "slow_sd")
            if f"{name}_{key}" in named
        }
        | ({SLOW_TAU: named[SLOW_TAU]} if SLOW_TAU in named else {})
        for name in names
    }
    tests = residuals.check_residuals(
        residuals.normal_scores(
            np.asarray(found.smoothed.residuals)[1:], float(found.space.cell(found.optimum.position).tail)
        )
    )
    means, has_spikes = (
        {name: statistics[name]["mean"] for name in names},
        len(find_spikes(recorded).peaks) > 0,
    )
    # The long-run mean of an input that swells is uncertain however well the inputs are told apart.
    together = _not_apart({} if SLOW_TAU in named else means, explained, has_spikes) if len(names) > 1 else []
    together = together or _not_followed(explained)
    is_moving = found.optimum.status == status.NOT_CONVERGED
    moving = ["The statistics were still moving when their fit stopped. Check that this is the right cell."]
    return Inputs(
        source=recorded.source,
        sweep=recorded.sweep,
        status="unidentified" if together else "not_converged" if is_moving else "ok",
        time=time,
        voltage=recorded.voltage,
        estimate=estimate,
        sd=sd,
        unit=means[names[0]]["unit"],
        reversal={name: x for name, x in request.reversals.items() if x is not None},
        statistics=statistics,
        adjusted={name: named[name] for name in request.adjusted},
        measurement_noise=named["measurement_noise"]["value"]
        if "measurement_noise" in named
        else float(found.roughness),
        explained=explained,
        error_correlation=float(np.mean(covariance[:, 0, 1] / sds.prod(1))) if len(names) > 1 else None,
        residual_tests=tests,
        model=found.space.held.neuron,
        checksum=checksum(recorded),
        versions=library_versions(),
        warnings=together
        + moving * bool(is_moving)
        + (_wrong_cell(found, known, tests) if request.width is None else [_IMITATION]),
        notes=_notes(found, known, named, request.adjusted),
    )

"""From a cell's sweeps to the fitting problem of a predictive neuron."""

from collections.abc import Sequence

import numpy as np

from mljax.batch import padding
from mljax.checking import trains
from mljax.checking.firing import Firing, Target
from mljax.errors import InputError, OptionError
from mljax.estimation.space import Space, make_space
from mljax.limits import require_memory
from mljax.model.cell import make_cell
from mljax.model.habits import Landmarks, Limits
from mljax.model.library import habits_of
from mljax.model.names import AUXILIARY
from mljax.model.parts import Parameter, Prior
from mljax.model.validation import check_prior
from mljax.recordings import averages, landmarks, protocols, uneven
from mljax.recordings.trace import Trace, require_usable
from mljax.workflows import goals, preparing, spaces
from mljax.workflows.preparing import FitProblem, FitRequest

# The filter skips padding, so most cells can share one compile at little cost.
_LEAST_SAMPLES = 8 * padding.BLOCK


def _landmarks(traces: Sequence[Trace]) -> Landmarks:
    cell = Landmarks(*landmarks.spike_shape(traces), *landmarks.passive_membrane(traces))
    if not cell.resistance > 0:
        raise InputError(
            f"{traces[0].source}: the voltage does not rise with the injected current. Check that the "
            "current belongs to this cell and has the right sign, or add a sweep at a lower current."
        )
    return cell


def _space(
    described: dict[str, Parameter], usual: dict[str, float], request: FitRequest
) -> tuple[Space, Limits, dict[str, Prior]]:
    given = request.given
    free = (*request.free, *(name for name in described if name in AUXILIARY and name not in request.held))
    own = {name: one for name, one in described.items() if name in free}
    limits = spaces.bounds_of({name: one.bounds for name, one in own.items() if one.bounds}, given, free)
    priors = {name: one.prior for name, one in own.items() if one.prior} | spaces.priors_of(given, free)
    if loose := [name for name in free if name not in priors]:
        raise OptionError(f"This model cannot estimate {', '.join(loose)}. Leave it out of --free.")
    for name, prior in spaces.priors_of(given, free).items():
        check_prior(name, prior, spaces.neuron_of(given).role(name), limits.get(name))
    held = {name: value for name, value in request.held.items() if name not in free}
    cell = make_cell(spaces.neuron_of(given), usual | held)
    return make_space(cell, free, limits, padding.working_dtype(), priors, by_factors=True), limits, priors


def _whole(each: Firing, traces: Sequence[Trace]) -> Firing:
    peak, width = (np.average(x, weights=each.spikes) for x in (each.peak, each.width))
    return Firing(*np.array([each.spikes.sum(), peak, width, averages.median_voltage(traces)]))


def make_problem(recorded: Sequence[Trace], request: FitRequest) -> FitProblem:
    for trace in recorded:
        require_usable(trace)
    goals.require_matchable(recorded)
    protocols.require_current_and_spikes(recorded)
    cell, timed = _landmarks(recorded), protocols.fluctuates(recorded)
    style, goal = trains.FLUCTUATING if timed else trains.STEPS, goals.make_goal(recorded, cell, timed=timed)
    described = habits_of(spaces.neuron_of(request.given)).for_cell(cell, fluctuating=timed)
    usual = {name: one.value for name, one in described.items()} | {"gamma": style.gamma}
    space, limits, priors = _space(described, usual, request)
    jump = protocols.current_range(recorded) / (5 if timed else 20)
    traces = [uneven.resample(preparing.with_checksum(trace), cell.width, jump) for trace in recorded]
    preparing.within_limit(traces)
    series, firing = (
        preparing.to_series(traces, None, _LEAST_SAMPLES),
        Firing(*np.array(goal.firing)[:, : len(traces)]),
    )
    problem = FitProblem(
        traces=traces,
        series=series,
        excerpt=series,
        space=space,
        limits=limits,
        settings=request.settings,
        target=Target(series, goal.detector, firing),
        firing=_whole(firing, recorded),
        has_spike=True,
        substeps=1,
        notes=preparing.notes_of(traces, request),
        predictive=preparing.Predictive(usual, priors, goal, style, cell),
    )
    require_memory(problem.working_bytes)
    return problem

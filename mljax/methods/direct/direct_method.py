"""The direct method. SAEM and the complete-data estimator differ from it only in how they maximise."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace
from itertools import accumulate, chain, pairwise, starmap
from typing import Self

import numpy as np
from jax import Array
from jax.typing import ArrayLike

from mljax import checks, limits
from mljax.batch import padding
from mljax.batch.mapping import take
from mljax.batch.runs import Run
from mljax.errors import OptionError
from mljax.features.measurement import of_recording
from mljax.filters.choice import choose_filter
from mljax.filters.interface import Likelihood
from mljax.methods.base import (
    Asked,
    FitRequest,
    Judge,
    Matched,
    Matching,
    Method,
    Observed,
    Prepared,
    Searched,
    SearchSettings,
)
from mljax.methods.direct.maxima import choose_maximum, highest_climb
from mljax.methods.direct.nearest_firing import nearest_firing
from mljax.methods.direct.starts import starting_values
from mljax.model.cell import Cell, make_cell
from mljax.model.library import ranges_of
from mljax.model.neuron import Neuron
from mljax.model.ranges import Extent, Limits
from mljax.model.roles import KINETIC, SHAPES
from mljax.model.series import FirstGates, Series
from mljax.objectives.bounds import FreeParameters, bounded, with_measurement_noise
from mljax.objectives.chosen import Chosen, SaemOptions, neuron_of
from mljax.objectives.feature_term import Features, Recorded
from mljax.objectives.firing_term import Target
from mljax.objectives.space import Space
from mljax.recordings import averages, selection
from mljax.recordings.electrode import RINGING_MS, at_the_membrane, measure_electrode
from mljax.recordings.spikes import find_spikes
from mljax.recordings.trace import Trace, noted, require_usable, typical_step, with_checksum
from mljax.simulation.substeps import simulator_substeps
from mljax.solvers.optimiser import Climb
from mljax.solvers.optimum import Optimum, conclude

SCALAR_SEARCH_STEPS, GENERAL_SEARCH_STEPS = 25, 60
FINISHING_STEPS = 200
_SEARCH_BLOCKS = 4
_FAR_QUIETER, _SD_PER_DEVIATION = 3.0, 1.4826
_SUBSTEPS_PER_SPIKE = 30  # across its width at half height


def _refuse_twins(neuron: Neuron, free: set[str], given: Chosen) -> None:
    """Parameters that no trace can tell apart."""
    leak = neuron.leak
    if {leak.reversal, "I"} <= free and all(
        one.reversal != leak.reversal for one in neuron.channels.values()
    ):
        pair = str(leak.reversal), "I"
        if not any(name in given.get("priors", {}) or neuron.parameter(name).prior for name in pair):
            raise OptionError(
                f"{leak.reversal} and I cannot both be estimated: the voltage shows only "
                f"{leak.conductance} * {leak.reversal} + I. Hold one of the two, or give it a prior."
            )


def _refuse_too_many_means(neuron: Neuron, free: set[str], given: Chosen) -> None:
    """Of all that flows steadily, a trace shows only the total conductance and the total current."""
    currents = ["I", neuron.leak.reversal, *(x.mean for x in neuron.synapses.values() if x.reversal is None)]
    conductances = [
        neuron.leak.conductance,
        *(x.mean for x in neuron.synapses.values() if x.reversal is not None),
    ]
    loose = {name for name in free if not (name in given.get("priors", {}) or neuron.parameter(name).prior)}
    steady = [name for name in neuron.parameters if name in loose and name in currents + conductances]
    if neuron.synapses and (len(steady) > 2 or len(loose & {*currents}) > 1):
        raise OptionError(
            f"{', '.join(steady)} cannot all be estimated: the voltage shows only their total conductance "
            "and their total current. Hold some of them, or give them priors."
        )


def _search(given: Chosen, free: tuple[str, ...], recorded: bool, quick: bool) -> SearchSettings:
    """Free midpoints and scales give many local maxima. With no kinetics free, one start is all."""
    roles = set(map(neuron_of(given).role, free))
    rugged, searched = bool(roles & set(SHAPES)), quick or bool(roles & set(KINETIC))
    usual = (12 if recorded else 4) if rugged else 3 if recorded and searched else 1
    starts = checks.whole_number(given.get("starts", usual), "The number of starts", 1, limits.STARTS)
    draws = max((256 if recorded else 64) if rugged else 12, 4 * starts) if searched else starts
    steps = 100 if rugged or recorded else SCALAR_SEARCH_STEPS if quick else GENERAL_SEARCH_STEPS
    return SearchSettings(draws, starts, steps, prefer_firing=recorded and rugged)


def _thinned(recorded: Sequence[Trace], request: FitRequest) -> tuple[list[Trace], list[np.ndarray]]:
    """All sweeps share one step, chosen on the one with most spikes. Also where each one's spikes now lie."""
    found, strides = list(map(find_spikes, recorded)), [request.thin or 1] * len(recorded)
    if request.thin is None and "preset" not in request.given:
        lead, fine = int(np.argmax([len(one.peaks) for one in found])), not request.method.filter.is_quick
        step = selection.suitable_stride(recorded[lead], found[lead], fine=fine) * typical_step(
            recorded[lead]
        )
        strides = [max(1, round(step / typical_step(trace))) for trace in recorded]
    peaks = [one.peaks // stride for one, stride in zip(found, strides, strict=True)]
    return list(map(selection.thin, recorded, strides)), peaks


def _electrode(traces: Sequence[Trace], request: FitRequest) -> float | None:
    """It is measured first and then held: a likelihood would take it from the few samples that ring."""
    if "electrode" in request.held or "preset" in request.given:
        return request.held.get("electrode")
    return measure_electrode(traces)


def _without_electrode(traces: Sequence[Trace], electrode: float | None) -> list[Trace]:
    if electrode is None:
        return list(traces)
    size = f"{1000 * electrode:.3g} MOhm" if traces[0].current_unit else f"{electrode:.3g} mV for each unit"
    note = (
        f"Subtracted the voltage across an unbalanced electrode of {size}, and bridged the {RINGING_MS:g} ms "
        "of ringing after each edge of the current."
    )
    return [noted(at_the_membrane(with_checksum(trace), electrode), note) for trace in traces]


def _is_far_quieter(traces: Sequence[Trace], held: Cell, request: FitRequest) -> bool:
    """Than the model's own gamma, which nobody has asked to hold.

    A likelihood would explain the missing noise by a membrane that is too leaky.
    """
    if "gamma" in (*request.free, *request.held) or request.given.keys() & {"free", "preset"}:
        return False
    bends = [np.diff(trace.voltage, 2) / np.sqrt(2 * typical_step(trace)) for trace in traces]
    return bool(_SD_PER_DEVIATION * np.median(np.abs(np.concatenate(bends))) < held["gamma"] / _FAR_QUIETER)


def _excerpt(series: Series, traces: Sequence[Trace], peaks: Sequence[np.ndarray]) -> Series:
    offsets = np.cumsum([0] + [len(trace.voltage) for trace in traces[:-1]])
    return padding.excerpt(series, np.concatenate(list(map(np.add, peaks, offsets))), _SEARCH_BLOCKS)


@dataclass(frozen=True)
class Direct(Method):
    filter: Likelihood

    name = "direct"

    @classmethod
    def _filter(
        cls, given: Chosen, cell: Cell, dt: ArrayLike, *, recorded: bool, longest: float = np.inf
    ) -> Likelihood:
        paper = "preset" in given
        scheme = given.get("scheme", "euler" if paper or cls.observes_gate else "midpoint")
        innovations = given.get("innovations", "student" if recorded and not paper else "gaussian")
        cell = with_measurement_noise(cell, given)
        return choose_filter(cell, scheme, innovations, dt, given.get("substeps"), longest=longest)

    @classmethod
    def from_options(cls, asked: Asked) -> Self:
        given, free, cell, dt, recorded, _ = asked
        if unused := [name for name in given if name in SaemOptions.__annotations__]:
            raise OptionError(
                f"{', '.join(unused)}: only SAEM uses this. Add --method saem, or leave it out."
            )
        if "assume" in given:
            raise OptionError(
                "assume: only the method tracking has such priors. Choose it, or leave this out."
            )
        _refuse_twins(cell.neuron, set(free), given)
        _refuse_too_many_means(cell.neuron, set(free), given)
        likelihood = cls._filter(given, cell, dt, recorded=recorded)
        return cls(likelihood, _search(given, free, recorded, likelihood.is_quick), recorded)

    def _bounded(
        self, held: Cell, free: tuple[str, ...], given: Chosen, stated: Collection[str], bounds: Limits
    ) -> FreeParameters:
        """With the measurement noise if it is to be fitted; and a Student-t law's tail, unless it is held."""
        student = self.filter.innovations == "student"
        if "tail" in stated and not student:
            raise OptionError("Only Student-t innovations have a tail to hold. Choose them, or leave it out.")
        free += ("measurement_noise",) * (given.get("measurement_noise") == "fit")
        free += ("tail",) * (student and "tail" not in stated)
        return bounded(with_measurement_noise(held, given), free, given, bounds, {})

    def for_simulated(
        self, held: Cell, free: tuple[str, ...], given: Chosen, stated: Collection[str]
    ) -> FreeParameters:
        return self._bounded(held, free, given, stated, ranges_of(held.neuron).simulated_bounds())

    def _for_recorded(self, traces: list[Trace], held: Cell, request: FitRequest) -> FreeParameters:
        free = request.free + ("gain",) * (traces[0].current is not None and "gain" not in request.held)
        voltage = np.concatenate([trace.voltage for trace in traces])
        extent = Extent(
            float(voltage.min()),
            averages.median_voltage(traces),
            float(voltage.max()),
            typical_step(traces[0]),
        )
        bounds = ranges_of(held.neuron).recorded_bounds(extent, float(held["C"])) | {"gain": (0.0, np.inf)}
        return self._bounded(held, free, request.given, request.held, bounds)

    def prepare_alike(self, cells: Sequence[Sequence[Trace]], request: FitRequest) -> list[Prepared]:
        """All get one time step, one filter and the same bounds, whether they fire or not."""
        electrodes = [_electrode(cell, request) for cell in cells]
        cells = list(map(_without_electrode, cells, electrodes))
        given, u0, recorded = request.given, request.given.get("u0"), list(chain.from_iterable(cells))
        held, (traces, peaks) = make_cell(neuron_of(given), request.held), _thinned(recorded, request)
        held = held.replace(electrode=None)
        parts = list(starmap(slice, pairwise(accumulate(map(len, cells), initial=0))))
        for part in parts:
            selection.within_limit(traces[part])
        for trace in traces:
            require_usable(trace)
        traces, steady, note = selection.with_varying_current_only(traces, request.held, len(cells))
        widths = np.concatenate([find_spikes(trace).width for trace in recorded])
        longest = float(np.median(widths)) / _SUBSTEPS_PER_SPIKE if len(widths) else np.inf
        likelihood = self._filter(
            given, held, max(map(averages.step_by_time, traces)), recorded=True, longest=longest
        )
        notes = [note] if note else []
        if _is_far_quieter(traces, held, request):
            request = replace(request, free=held.neuron.in_order((*request.free, "gamma")))
            notes.append("The recording has far less noise than the model's gamma, so that is estimated too.")
        free = self._for_recorded(traces, held, request)

        def prepared(part: slice, electrode: float | None) -> Prepared:
            series = padding.join_sweeps(traces[part], u0)
            excerpt = _excerpt(series, traces[part], peaks[part])
            # The firing of an excerpt is not the recording's.
            search = replace(self.search, prefer_firing=self.search.prefer_firing and excerpt is series)
            method = replace(self, filter=likelihood, search=search)
            target = method.firing_target(recorded[part], traces[part], u0)
            rig = {} if electrode is None else {"electrode": electrode}
            return Prepared(method, traces[part], series, excerpt, free, held, target, steady, notes, rig=rig)

        return list(map(prepared, parts, electrodes))

    def firing_target(self, recorded: Sequence[Trace], fitted: Sequence[Trace], u0: FirstGates) -> Target:
        measured = of_recording(recorded)
        term = Features(
            self.filter.innovations == "student", simulator_substeps(fitted, self.filter.substeps)
        )
        aim = Recorded(padding.side_by_side(fitted, u0), measured.detector, measured.sweeps)
        return Target(measured, term, aim)

    def match(self, task: Matching) -> Matched:
        return Matched(nearest_firing(task))

    def padded(self, series: Series) -> Series:
        return padding.roomy(series) if self.recorded else series

    def _starts(self, space: Space, series: Series, run: Run) -> Array:
        sizes = {"likelihood": self.filter, "search": self.search}
        return run(starting_values, space, self.padded(series), saying="Fitting the voltage", **sizes)

    def starts(self, space: Space, observed: Observed, run: Run) -> Array:
        return self._starts(space, observed.series, run)

    def climb(
        self, starts: Array, space: Space, series: Series, spikes: object, run: Run, steps: int | None = None
    ) -> Climb:
        """One program serves the search, the last climb, and the likelihood where SAEM ended."""
        steps = steps or (FINISHING_STEPS if self.recorded else self.search.steps)
        arrays = starts, space, self.padded(series), np.int32(steps), spikes
        return run(
            highest_climb,
            *arrays,
            saying="Fitting the voltage",
            likelihood=self.filter,
            by_sample=self.recorded,
        )

    def search_recordings(
        self, spaces: Space, excerpts: Series, spikes: np.ndarray, judge: Judge, run: Run, *, judge_all: bool
    ) -> Searched:
        """Each start climbs by itself, so that even one recording fills all devices."""
        starts = self._starts(spaces, excerpts, run)
        rows = np.repeat(np.arange(len(spikes)), self.search.starts)
        climbs = self.climb(
            starts.reshape(len(rows), -1), *take((spaces, excerpts, spikes), rows), run, self.search.steps
        )
        return choose_maximum(
            climbs, np.asarray(excerpts.linked), judge if self.search.prefer_firing else None, judge_all
        )

    def conclude(self, end: Climb, space: Space, observed: Observed, run: Run) -> Optimum:
        return run(conclude, end, space, self.padded(observed.series), observed.spikes)

    def maximise(self, starts: Array, space: Space, observed: Observed, run: Run) -> Optimum:
        end = self.climb(starts, space, observed.series, observed.spikes, run)
        return self.conclude(end, space, observed, run)

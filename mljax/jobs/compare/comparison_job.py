"""The steps of one comparison, from usable sweeps to the hypotheses' curves."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

from mljax.errors import InputError, OptionError
from mljax.jobs.compare.evaluating import Evaluator
from mljax.jobs.compare.hypotheses import hypotheses_for
from mljax.jobs.compare.setting import Setting, chosen_sweeps, make_setting
from mljax.jobs.compare.shared_fit import JointFit, fit_jointly
from mljax.jobs.compare.size_curves import Curve, curves_of
from mljax.jobs.compare.spike_changes import SpikeChanges, spike_changes
from mljax.jobs.fit.fitting import make_request
from mljax.jobs.options import Options
from mljax.methods.base import FitRequest
from mljax.model import arguments, library
from mljax.model.formats import model_files
from mljax.recordings.trace import Trace, by_mode

RECORDINGS = "before", "after", "washout"


class ComparedCell(NamedTuple):
    recordings: list[list[Trace]]  # the sweeps that were used
    setting: Setting
    joint: JointFit
    spikes: SpikeChanges
    curves: list[Curve]
    evaluate: Evaluator


def for_real_cell(options: Options, clamp: str) -> Options:
    """The usual neuron is `adaptive`, and any neuron gets the priors of a real cell's fit."""
    if options.get("subtracted") and options.get("model") is None:
        raise OptionError("A subtracted current needs its channel as the --model.")
    neuron = model_files.neuron(options.get("model") or "adaptive")
    return {**options, "model": neuron, "method": None if clamp == "voltage" else "tracking"}


def request_for(options: Options, params: arguments.Params, clamp: str) -> FitRequest:
    options = for_real_cell(options, clamp)
    options["model"] = library.for_comparing(model_files.neuron(options["model"]))
    options["assume"] = None if clamp == "voltage" else ()
    return make_request(params, None, None, False, 0, options, clamp=clamp)


def _require_alike(recordings: Sequence[Sequence[Trace]]) -> None:
    def traits(traces: Sequence[Trace]) -> dict[str, object]:
        return {
            "clamp (--clamp)": {one.clamp for one in traces},
            "junction potential (--junction-potential)": {one.junction_potential for one in traces},
            "knowledge of the injected current (--steps)": {one.current is None for one in traces},
        }

    first = traits(recordings[0])
    for name, traces in zip(RECORDINGS[1:], recordings[1:], strict=False):
        if odd := [trait for trait, value in traits(traces).items() if value != first[trait]]:
            raise InputError(
                f"The recordings '{RECORDINGS[0]}' and '{name}' differ in their {odd[0]}. "
                "Read both in the same way."
            )


def compare_sweeps(
    recordings: Sequence[Sequence[Trace]], request: FitRequest, memory_mib: float | None
) -> ComparedCell:
    _require_alike(recordings)
    chosen = list(map(chosen_sweeps, recordings))
    setting = make_setting(chosen, request)
    notes = [
        f"Of the {len(whole)} sweeps '{name}', {len(used)} are compared, which span their range (--sweep)."
        for name, whole, used in zip(RECORDINGS, recordings, chosen, strict=False)
        if len(used) < len(whole)
    ]
    evaluate = Evaluator(setting, memory_mib)
    joint = fit_jointly(setting, hypotheses_for(setting), evaluate)
    spikes = spike_changes(by_mode(recordings[0])[0], by_mode(recordings[1])[0], setting.cell)
    curves = curves_of(setting, joint, spikes)
    return ComparedCell(
        chosen, replace(setting, notes=setting.notes + notes), joint, spikes, curves, evaluate
    )

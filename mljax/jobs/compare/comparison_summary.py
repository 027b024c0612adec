"""From a finished comparison to its result."""

from collections.abc import Callable, Sequence

import numpy as np

from mljax.choices import NOTHING
from mljax.jobs.compare.answers import verdict_of
from mljax.jobs.compare.comparison_job import RECORDINGS, ComparedCell
from mljax.jobs.compare.comparison_result import Amount, Comparison
from mljax.jobs.compare.sensitive_current import sensitive_current
from mljax.jobs.compare.shared_fit import HypothesisFit
from mljax.jobs.compare.spike_changes import FEATURES
from mljax.jobs.compare.weighing import Weighed, weigh
from mljax.model.changes import ACCESS, BRIDGE, OFFSET
from mljax.model.kinds import LEAK
from mljax.model.neuron import Neuron
from mljax.objectives.balance.constants import CONSTANTS
from mljax.provenance import library_versions
from mljax.recordings.trace import Trace, checksum
from mljax.solvers.uncertainty import Z_95


def _amount(value: float, sd: float, scaled: Callable[[np.ndarray], np.ndarray] = np.exp) -> Amount:
    middle, *interval = scaled(value + Z_95 * sd * np.array([0, -1, 1])).tolist()
    return Amount(value=middle, interval=interval)


def _drift(compared: ComparedCell, best: HypothesisFit) -> dict[str, Amount]:
    (values, *_), (sds, *_) = best.coefficients
    changes, space = compared.setting.changes, compared.setting.space
    offset, bridge, access = map(changes.of_rig, (OFFSET, BRIDGE, ACCESS))
    found = {"offset_mV": _amount(values[offset], sds[offset], np.positive)}
    if "electrode" in space.free and all(one.current_unit for one in compared.recordings[0]):
        found["bridge_MOhm"] = _amount(1000 * values[bridge], 1000 * sds[bridge], np.positive)
    if space.held.access_MOhm is not None:
        found["access_factor"] = _amount(values[access], sds[access])
    if any(LEAK in one.channels for one in compared.curves):
        found["leak_factor"] = _amount(values[leak := changes.of_channel(LEAK)], sds[leak])
    return found


def _spike(compared: ComparedCell) -> dict[str, Amount]:
    """Only where both recordings have spikes."""
    (values, errors, *_), cell, found = compared.spikes, compared.setting.cell, {}
    for name, value, error in zip(FEATURES, values, errors, strict=True) if np.isfinite(errors).all() else ():
        if name == "peak":
            found["peak_mV"] = _amount(value, error, lambda x: x * (cell.peak - cell.threshold))
        else:
            found[name] = _amount(value, error)
    return found


def _washout(compared: ComparedCell, weighed: Weighed) -> dict[str, Amount]:
    """The washout's factor is no surer than the first, whose interval allows for the model's own error."""
    found = {}
    for one in compared.joint.each if len(compared.recordings) > 2 else ():
        kind, channels, is_shift, *_ = one.landscape.hypothesis
        if channels and not is_shift and list(channels) == weighed.candidates[kind]["channels"]:
            (_, value), (_, sd) = (x[:, -1] for x in one.coefficients)
            found[kind] = _amount(value, np.hypot(sd, value * CONSTANTS.imitation))
    return found


def _about_misfit(misfit: float, changed: str | None) -> list[str]:
    if misfit <= CONSTANTS.poor_mV:
        return []
    words = f"The model fits this cell poorly: between spikes, its errors would move it by {misfit:.2g} mV."
    return [f"{words} {'They could hide a change.' if changed == NOTHING else 'Try another --model.'}"]


def _files(traces: Sequence[Trace]) -> str:
    first, *others = dict.fromkeys(one.source for one in traces)
    return first + f" and {len(others)} more" * bool(others)


def make_comparison(
    compared: ComparedCell, model: Neuron, held: dict[str, float], seed: int, warnings: list[str]
) -> Comparison:
    recordings, setting = dict(zip(RECORDINGS, compared.recordings, strict=False)), compared.setting
    weighed, joint = weigh(compared.curves), compared.joint
    sensitive, misfit = (
        sensitive_current(setting, joint, compared.evaluate),
        10 * joint.errors.sds["shared calm"],
    )
    notes = [note for own in recordings.values() for one in own for note in one.notes] + setting.notes
    return Comparison(
        sources={name: _files(own) for name, own in recordings.items()},
        changed=weighed.changed,
        verdict=verdict_of(*weighed[:3]),
        candidates=weighed.candidates,
        others=weighed.others,
        washout=_washout(compared, weighed),
        drift=_drift(compared, joint.each[int(weighed.masses.sum(1).argmax())]),
        spike=_spike(compared),
        sweeps=sensitive.sweeps,
        iv_curves=sensitive.iv_curves,
        unit=sensitive.unit,
        misfit_mV=misfit,
        before=[one.trace for mode in setting.modes for one in mode.sweeps[0]],
        model=model,
        held=held,
        checksums={name: list(dict.fromkeys(map(checksum, own))) for name, own in recordings.items()},
        seed=seed,
        versions=library_versions(),
        warnings=warnings + _about_misfit(misfit, weighed.changed),
        notes=list(dict.fromkeys(notes)),
    )

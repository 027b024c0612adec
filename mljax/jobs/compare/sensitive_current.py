"""The current that the later recording lacks, whatever its name.

It is what all channels' changes add up to, with the part that no channel imitates.
"""

from typing import NamedTuple, TypedDict, cast

import numpy as np
from jax import Array

from mljax.jobs.compare.evaluating import Evaluator
from mljax.jobs.compare.setting import Setting, Sweep
from mljax.jobs.compare.shared_fit import JointFit
from mljax.model.changes import CURRENT
from mljax.objectives.balance.constants import CONSTANTS
from mljax.recordings.protocols import drive

_BIN_MV = 5.0


class SensitiveSweep(TypedDict):
    sweep: int | None
    clamp: str
    mean_current: float  # that was injected, or recorded
    time: np.ndarray
    voltage: np.ndarray
    current: np.ndarray
    sd: np.ndarray


class IvCurve(TypedDict):
    voltage: np.ndarray
    current: np.ndarray
    sd: np.ndarray


class Sensitive(NamedTuple):
    sweeps: list[SensitiveSweep]
    iv_curves: dict[str, IvCurve]
    unit: str


def _in_rows(
    setting: Setting, joint: JointFit, evaluate: Evaluator
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """At the rows of the second recording: its mean, its slopes, and its covariance given the parameters."""
    (landscape, top), changes, recording = joint.each[0], setting.changes, setting.origins.recording
    of_rig = np.arange(changes.size) > changes.of_rig(CURRENT)
    (bare,) = evaluate([landscape.split(top.point)[0]], [landscape.changes(top.point) * of_rig])
    after, slopes = recording == 1, landscape.slopes(top.missed)
    own = joint.errors.covariance("shared calm", "shared active", sds_of=("own calm", "own active"))[after]
    reach = (own * (after * 1 - (recording == 0))) @ landscape.whitening.T
    weights = reach @ landscape.whitening
    mean = (top.missed.current - bare.current)[after] - weights @ top.missed.current
    of_bare = landscape.slopes(bare._replace(of_change=bare.of_change * of_rig))
    return mean, (slopes - of_bare)[after] - weights @ slopes, 2 * own[:, after] - reach @ reach.T


def _along(sweep: Sweep, mean: np.ndarray, sd: np.ndarray) -> SensitiveSweep:
    trace, used = sweep.trace, sweep.row >= 0
    columns = trace.time[used], trace.voltage[used], mean[sweep.row[used]], sd[sweep.row[used]]
    time, voltage, current, spread = (x.astype(np.float32) for x in columns)
    return SensitiveSweep(
        sweep=trace.sweep,
        clamp=trace.clamp,
        mean_current=drive(trace),
        time=time,
        voltage=voltage,
        current=current,
        sd=spread,
    )


def _iv_curve(voltage: np.ndarray, duration: np.ndarray, mean: np.ndarray, covariance: np.ndarray) -> IvCurve:
    """The mean over all the time spent near each voltage."""
    bins = np.round(voltage / _BIN_MV)
    weights = (np.unique(bins[duration > 0])[:, None] == bins) * duration
    weights /= weights.sum(1, keepdims=True)
    variance = ((weights @ covariance) * weights).sum(1)
    return IvCurve(voltage=weights @ voltage, current=weights @ mean, sd=np.sqrt(variance.clip(0)))


def sensitive_current(setting: Setting, joint: JointFit, evaluate: Evaluator) -> Sensitive:
    """Before less after, and outward positive."""
    mean, slopes, covariance = _in_rows(setting, joint, evaluate)
    (landscape, top), space, after = joint.each[0], setting.space, setting.origins.recording == 1
    cell, clamped = space.cell(cast(Array, landscape.split(top.point)[0])), setting.origins.clamped[after]
    in_pa = all(one.current_unit == "pA" and one.current is not None for one in setting.prepared.traces)
    scale = np.where(clamped, 1, float(cell["C"] / (cell.gain if in_pa else 1)))
    if in_pa and "gain" in space.free:
        slopes[:, space.free.index("gain")] -= mean * ~clamped
    covariance = (covariance + slopes @ np.linalg.solve(top.curvature, slopes.T)) * np.outer(scale, scale)
    covariance += np.outer(mean * scale, mean * scale) * CONSTANTS.imitation**2
    mean, sd = mean * scale, np.sqrt(covariance.diagonal().clip(0))
    sweeps = [one for mode in setting.modes for one in mode.sweeps[1]]
    starts = np.cumsum([0, *(len(one.rows.time) for one in sweeps)])
    curves = {
        name: _iv_curve(setting.rows.voltage[after], setting.rows.duration[after] * own, mean, covariance)
        for name, own in (("current", ~clamped), ("voltage", clamped))
        if own.any()
    }
    along = [_along(one, mean[first:], sd[first:]) for one, first in zip(sweeps, starts, strict=False)]
    return Sensitive(along, curves, "pA" if in_pa else "uA/cm2")

"""What a comparison returns."""

from dataclasses import dataclass, field
from typing import TypedDict

from mljax.jobs.compare.recovery import Recovery
from mljax.jobs.compare.sensitive_current import IvCurve, SensitiveSweep
from mljax.jobs.compare.weighing import Candidate
from mljax.model.neuron import Neuron
from mljax.presentation import frames
from mljax.presentation.tagged_json import stored
from mljax.recordings.trace import Trace


class Amount(TypedDict):
    value: float
    interval: list[float]


@stored
@dataclass(frozen=True, eq=False, kw_only=True, repr=False)
class Comparison(frames.Result):
    """What changed between two recordings of one cell. Its table has a row for each kind of current.

    Attributes:
        sources: The files of "before", "after" and any "washout".
        changed: The kind of current that changed; "nothing", if drift explains the difference; or None, if
            the data do not tell.
        verdict: That in words, with the reason.
        candidates: For each kind, the likeliest first: its `factor` (after over before) and 95% `interval`,
            if it is the one that changed; the `probability` of that; and the `channels` that fit best. Part
            of that probability is for a `shift` of its gating, which has its own `mV`, `interval` and
            `probability`.
        others: The probabilities that "nothing" changed, and that "several" kinds did.
        washout: For each kind, its factor after the washout, over that before: a `value` and its `interval`.
        drift: What else differs under the likeliest hypothesis, such as `offset_mV`, in the same form.
        spike: The change of the spike's shape, without a model, in the same form. The `upstroke`,
            `downstroke` and `width` are factors, and `peak_mV` is a difference.
        sweeps: For each sweep that was compared of the second recording: its `time` and `voltage`, and the
            drug-sensitive `current` with its `sd`. That is before less after, and positive outwards. Its
            `sweep`, `clamp` and `mean_current` say which it is.
        iv_curves: For each clamp, that `current` and its `sd`, averaged over the time near each `voltage`.
        unit: Of that current: "pA", or "uA/cm2" if the injected one is not known in pA.
        misfit_mV: The model's error between spikes, as the voltage by which it would move the cell.
        recovery: For each kind that was blocked by a `factor` in the fitted cell: of so many `runs`, how many
            were `right`, `wrong`, `missed` or `undecided`. It is empty unless a `check` was asked for.
        before: The first recording's sweeps, as they were compared.
        model: The neuron.
        held: The values that the caller held.
        checksums: The SHA-256 of each recording's files, or of its samples.
        seed: Of the random numbers, which only the check uses.
        versions: Of mljax and its libraries.
        warnings: Reasons to doubt the result.
        notes: What was chosen on the way.
    """

    sources: dict[str, str]
    changed: str | None
    verdict: str
    candidates: dict[str, Candidate]
    others: dict[str, float]
    washout: dict[str, Amount]
    drift: dict[str, Amount]
    spike: dict[str, Amount]
    sweeps: list[SensitiveSweep]
    iv_curves: dict[str, IvCurve]
    unit: str
    misfit_mV: float
    before: list[Trace]
    model: Neuron
    held: dict[str, float]
    checksums: dict[str, list[str]]
    seed: int
    versions: dict[str, str]
    warnings: list[str]
    notes: list[str]
    recovery: dict[str, Recovery] = field(default_factory=dict)

    _not_in_json = ("before", "sweeps")

    def columns(self) -> frames.Columns:
        each = self.candidates.values()
        return {
            "kind": list(self.candidates),
            "probability": [one["probability"] for one in each],
            "factor": [one["factor"] for one in each],
            "low": [one["interval"][0] for one in each],
            "high": [one["interval"][1] for one in each],
            "channels": [" ".join(one["channels"]) for one in each],
            "shift_probability": [one["shift"] and one["shift"]["probability"] for one in each],
            "shift_mV": [one["shift"] and one["shift"]["mV"] for one in each],
        }

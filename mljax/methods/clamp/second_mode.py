"""A cell's voltage clamp, as a further term beside its current clamp."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

from mljax.batch.clamp_series import join_clamped
from mljax.errors import InputError
from mljax.methods.base import Prepared
from mljax.methods.clamp import clamp_priors
from mljax.methods.clamp.clamp_samples import binned_sweeps
from mljax.model.parts import Guess
from mljax.objectives.chosen import Chosen, left_out_ms
from mljax.recordings.landmarks import Landmarks
from mljax.recordings.trace import Trace


def clamp_guesses(
    free: Sequence[Trace], clamped: Sequence[Trace], cell: Landmarks, held: Mapping[str, float]
) -> dict[str, Guess]:
    """For the clamp's rig, and for the drift between the modes."""
    if not clamped:
        return {}
    if any(trace.current is None or trace.current_unit != "pA" for trace in free):
        raise InputError(
            f"{free[0].source}: beside a voltage clamp, the injected current must change and be known in pA. "
            "Give --current-unit, or sweeps with steps."
        )
    rig = clamp_priors.rig_guesses(clamp_priors.tested(clamped, held), held)
    return rig | clamp_priors.drift_guesses(cell, held)


def with_clamp(prepared: Prepared, clamped: Sequence[Trace], given: Chosen) -> Prepared:
    if not clamped:
        return prepared
    sweeps, notes = binned_sweeps(clamped, left_out_ms(given, is_ideal=prepared.held.access_MOhm is None))
    space = replace(prepared.free.space, clamped=join_clamped(sweeps).series)
    return replace(prepared, free=prepared.free._replace(space=space), notes=prepared.notes + notes)

"""Run a fitted cell under the commands of recorded sweeps, and score its currents."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from mljax.errors import InputError
from mljax.jobs.fitted import fit_tables, validity
from mljax.jobs.fitted.fit_result import Fit, clamped_cell, is_subtracted
from mljax.jobs.score.clamp_scores import ClampScores, ClampView, score_currents
from mljax.jobs.score.prediction import Prediction, with_clamp_scores
from mljax.model.cell import Cell
from mljax.recordings.clamp.commands import SETTLING_MS, binned
from mljax.recordings.clamp.membrane_test import membrane_test
from mljax.recordings.trace import Trace, checksum, label
from mljax.simulation.clamp_sampling import run_bins


def scored(fit: Fit, cell: Cell, traces: Sequence[Trace]) -> tuple[ClampScores, list[ClampView]]:
    """The charging after each jump is shown, but not counted."""
    subtracted, settling = is_subtracted(fit), fit.settings.get("settling", SETTLING_MS)
    sweeps = [binned(trace, settling) for trace in traces]
    currents = [run.current for run in run_bins(cell, sweeps, subtracted=subtracted)]
    if not all(np.isfinite(current).all() for current in currents):
        raise InputError(f"{label(traces[0])}: the model's current is not finite under this command.")
    return score_currents(traces, sweeps, currents, subtracted=subtracted)


def _was_fitted(fit: Fit, trace: Trace) -> bool:
    return any(
        (one["checksum"], one["sweep"]) == (checksum(trace), trace.sweep)
        and trace.start < one["window_ms"][1]
        and one["window_ms"][0] < trace.time[-1]
        for one in (fit.clamp["fitted"]["sweeps"] if fit.clamp else ())
    )


def _with_measured_access(cell: Cell, traces: Sequence[Trace]) -> tuple[Cell, str]:
    """For a fit that has never seen a voltage clamp."""
    if test := membrane_test(traces):
        note = f"Clamped the model through the {test.access_MOhm:.3g} MOhm that these sweeps' jumps show."
        return cell.replace(access_MOhm=test.access_MOhm), note
    return cell, "No jump shows the access resistance, so the model's clamp is ideal."


def with_clamp_prediction(fit: Fit, prediction: Prediction | None, traces: Sequence[Trace]) -> Prediction:
    """`prediction` is that of the sweeps in current clamp, if there are any."""
    validity.check_junction_potential(fit, traces)
    cell, unseen = clamped_cell(fit), [trace for trace in traces if not _was_fitted(fit, trace)]
    seen = [label(trace) for trace in traces if trace not in unseen]
    notes = [f"Left out what the fit saw: {'; '.join(seen)}."] * bool(seen)
    if not unseen:
        if prediction:
            return replace(prediction, notes=prediction.notes + notes)
        raise InputError(
            f"{traces[0].source}: the fit saw all of this, so nothing is left to predict. Give other sweeps."
        )
    if not fit.clamp and cell.access_MOhm is None:
        cell, note = _with_measured_access(cell, unseen)
        notes.append(note)
    found = with_clamp_scores(prediction, *scored(fit, cell, unseen))
    warnings = found.warnings or validity.status_warnings(fit)
    return replace(found, notes=found.notes + notes, fit=fit_tables.fit_title(fit), warnings=warnings)

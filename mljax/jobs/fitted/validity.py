"""What a fitted cell can be asked: under which currents it holds, and what a user must be warned of."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from mljax.errors import InputError, OptionError
from mljax.jobs.fitted.fit_fields import Auxiliary
from mljax.model.neuron import Neuron
from mljax.recordings import averages, selection
from mljax.recordings.current_units import compare_units
from mljax.recordings.spikes import find_spikes
from mljax.recordings.trace import Trace, label, require_current_clamp, typical_step

_SAME_LEVEL = 0.05
_ALWAYS_FINE_ENOUGH_MS = 1.0

NO_GAIN = (
    "This fit saw one steady current or none, so it does not know what another would do. Fit sweeps with "
    "different currents, by --model adaptive or --pool."
)


@dataclass(frozen=True, match_args=False)
class Fitted(Protocol):
    """What these checks read of a `Fit`, whose `simulate` is one of their users."""

    status: str
    message: str | None
    model: Neuron
    auxiliary: dict[str, Auxiliary]
    traces: list[Trace]
    recorded_dt: float | None
    steady_current: float | None


def status_warnings(fit: Fitted) -> list[str]:
    return [] if fit.status == "ok" else [f"This fit is {fit.status}, so do not rely on it. {fit.message}"]


def _steady_level(fit: Fitted) -> str:
    return f"{fit.steady_current:.4g}{' pA' * bool(fit.traces[0].current_unit)}"


def steady_warnings(fit: Fitted) -> list[str]:
    """For a use of the cell that names no current."""
    if not fit.steady_current:
        return []
    return [f"The steady current of {_steady_level(fit)} that this fit saw is part of I, and stays on."]


def _without_gain(fit: Fitted, trace: Trace) -> list[str]:
    if trace.current is None:
        return steady_warnings(fit)
    level = averages.median(trace.current, averages.durations(trace))
    if fit.steady_current:
        if selection.is_steady([trace]) and abs(level / fit.steady_current - 1) <= _SAME_LEVEL:
            return []
        raise InputError(
            f"{label(trace)}: the current is not the steady {_steady_level(fit)} of the fit, which is part "
            f"of its I. Choose a --window with that current. {NO_GAIN}"
        )
    if trace.current.any():
        raise InputError(f"{label(trace)}: {NO_GAIN}")
    unknown = "The fitted recording's current is unknown. If there was any, it is part of I, and stays on."
    return [unknown] if fit.steady_current is None else []


def check_currents(fit: Fitted, traces: Sequence[Trace]) -> list[str]:
    """Refuse a current that the fit cannot answer for. Returns warnings about the rest."""
    if "gain" not in fit.auxiliary:
        return list(dict.fromkeys(warning for trace in traces for warning in _without_gain(fit, trace)))
    for trace in traces:
        if trace.current is None:
            raise InputError(
                f"{label(trace)}: the injected current is unknown. Use a file that holds it, or give --steps."
            )
    return compare_units([*fit.traces, *traces])


def check_steps(fit: Fitted, traces: Sequence[Trace]) -> None:
    """Samples so far apart that spikes fall between them come from a wrong time step."""
    widths = np.concatenate([find_spikes(trace).width for trace in fit.traces])
    own = fit.recorded_dt or typical_step(fit.traces[0])
    longest = max(_ALWAYS_FINE_ENOUGH_MS, 2 * own, 2 * np.median(widths) if len(widths) else 0)
    for trace in traces:
        if typical_step(trace) > longest:
            raise InputError(
                f"{label(trace)}: a time step of {typical_step(trace):g} ms would miss this cell's spikes. "
                f"The limit is {longest:.2g} ms, and the fitted recording had {own:g} ms. Give --dt in ms."
            )


def check_simulation(fit: Fitted, current: object, dt: object) -> list[str]:
    """For the arguments of `Fit.simulate`. Returns its warnings."""
    if isinstance(current, Trace):
        require_current_clamp(current)
        if dt is not None:
            raise OptionError("This trace carries its own time step. Leave out dt.")
        return status_warnings(fit) + check_currents(fit, [current])
    if current is None:
        return status_warnings(fit) + steady_warnings(fit)
    if "gain" not in fit.auxiliary:
        raise OptionError(NO_GAIN)
    usual, own = fit.model.protocol.dt, fit.recorded_dt
    if dt is not None or (own and np.isclose(usual, own, rtol=1e-3)):
        return status_warnings(fit)
    recorded = f"but the fitted recording had {own:g} ms" if own else "which may not be the recording's"
    return [
        *status_warnings(fit),
        f"Without dt, the current is played at the model's step of {usual:g} ms, {recorded}. Give dt, or "
        "pass the Trace as the current.",
    ]


def check_junction_potential(fit: Fitted, traces: Sequence[Trace]) -> None:
    """Only of traces that were read from a file: a caller may have corrected an array by hand."""
    fitted, read = fit.traces[0], [trace for trace in traces if trace.channel is not None]
    for trace in read if fitted.channel is not None else ():
        if trace.junction_potential != fitted.junction_potential:
            raise InputError(
                f"The fit's voltage was corrected for a junction potential of {fitted.junction_potential:g} "
                f"mV, and that of {trace.source} for {trace.junction_potential:g} mV. Give "
                f"--junction-potential {fitted.junction_potential:g}."
            )

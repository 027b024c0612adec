"""Find which current changed between two recordings of one cell."""

import warnings
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike

from mljax import checks, limits
from mljax.batch.mapping import Progress
from mljax.errors import InputError, OptionError
from mljax.jobs.compare import comparison_tables  # noqa: F401  # which says how a comparison prints
from mljax.jobs.compare.comparison_job import RECORDINGS, compare_sweeps, for_real_cell, request_for
from mljax.jobs.compare.comparison_result import Comparison
from mljax.jobs.compare.comparison_summary import make_comparison
from mljax.jobs.compare.recovery import recoveries
from mljax.jobs.fit.fitting import fit, usable_sweeps
from mljax.jobs.given_traces import Data, mode_of
from mljax.jobs.options import Options
from mljax.model import arguments
from mljax.model.formats import model_files
from mljax.recordings.current_units import compare_units
from mljax.recordings.trace import Trace, by_mode, recorded_signal


def _sweeps(
    name: str, data: Data, dt: ArrayLike | None, current: ArrayLike | None
) -> tuple[list[Trace], list[str]]:
    try:
        traces, faults = usable_sweeps(data, dt, current, hold_out=True)
    except InputError as error:
        raise InputError(f"The recording '{name}': {error}") from None
    return traces, [f"The recording '{name}': {fault}" for fault in faults]


def _doubts(recordings: Sequence[Sequence[Trace]]) -> list[str]:
    first, *later = ([recorded_signal(one) for one in own] for own in recordings)
    is_repeated = any(np.array_equal(one, other) for own in later for one in own for other in first)
    copy = "The recordings have the very same sweep. Check whether one file is a copy of the other."
    return compare_units(by_mode([one for own in recordings for one in own])[0]) + [copy] * is_repeated


def compare(
    before: Data,
    after: Data,
    *,
    model: model_files.Model = None,
    washout: "Data | None" = None,
    dt: ArrayLike | None = None,
    current: ArrayLike | None = None,
    params: arguments.Params = None,
    free: Sequence[str] | None = None,
    subtracted: bool = False,
    settling: float | None = None,
    check: int = 0,
    check_factor: float = 0.5,
    seed: int = 0,
    memory_mib: float | None = None,
    progress: Progress | None = None,
) -> Comparison:
    """Name the current that changed between two recordings of one cell, and say by how much.

    Both are fitted jointly, with shared kinetics and the drift that any recording has. They may be in current
    clamp, in voltage clamp or in both, and need not have the same protocol.

    Args:
        before: The cell's sweeps, as for `fit`.
        after: Its sweeps under the drug.
        model: The neuron, as for `neuron`. The default is "adaptive".
        washout: Its sweeps after the drug was washed out.
        dt: The arrays' time step in ms.
        current: The injected current of the arrays, as for `fit`, if it is the same in all recordings.
        params: Values by name, at which those parameters are held.
        free: The names of the shared parameters to estimate.
        subtracted: A voltage clamp's current is that of the channels alone, as for `fit`.
        settling: The ms after each jump of the command that an ideal clamp leaves out.
        check: How often to simulate a block of each kind in the fitted cell, for the result's `recovery`.
            Every run takes as long as the comparison.
        check_factor: What those blocks leave of a conductance.
        seed: Of the check's random numbers.
        memory_mib: The working memory for the hypotheses that are fitted side by side, in MiB.
        progress: Called with the number of the check's runs that are done, and their total.
    """
    given = [before, after] + ([] if washout is None else [washout])
    checks.whole_number(check, "The number of the check's runs", 0, limits.CHECKS)
    if not 0 <= checks.finite(check_factor, "check_factor") <= 10 or check_factor == 1:
        raise OptionError(f"A block leaves a share of the conductance, such as 0.5, not {check_factor:g}.")
    checks.seed(seed)
    checks.memory_budget(memory_mib)
    recordings, faults = zip(
        *(_sweeps(name, x, dt, current) for name, x in zip(RECORDINGS, given, strict=False)), strict=True
    )
    clamp = mode_of(recordings[0])
    options = for_real_cell(Options(model=model, free=free, subtracted=subtracted, settling=settling), clamp)
    request, doubts = (
        request_for(options, params, clamp),
        [x for own in faults for x in own] + _doubts(recordings),
    )
    compared = compare_sweeps(recordings, request, memory_mib)
    found = make_comparison(compared, model_files.neuron(options["model"]), request.held, seed, doubts)
    if check:
        with warnings.catch_warnings(action="ignore"):  # a simulation's own would only repeat the fit's
            cell = fit(
                compared.recordings[0], pool=True, params=params, seed=seed, memory_mib=memory_mib, **options
            )
            rates = recoveries(cell, compared.recordings, request, check, check_factor, memory_mib, progress)
        doubt = "The check's fitted cell does not fire like the recording, so its rates say little."
        found = replace(
            found, recovery=rates, warnings=found.warnings + [doubt] * (not cell.fires_like_recording)
        )
    for warning in found.warnings:
        warnings.warn(warning, stacklevel=2)
    return found

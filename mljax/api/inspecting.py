"""Looking further into a finished fit: its profile likelihoods, figures and report."""

import dataclasses
import os
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import jax
import numpy as np

from mljax import limits
from mljax.api import checks
from mljax.api.filtering import filter_cell
from mljax.api.simulating import simulate_paths
from mljax.batch.padding import working_dtype
from mljax.checking.residuals import normal_scores
from mljax.errors import InputError, OptionError
from mljax.estimation.profile import profile_side
from mljax.estimation.space import make_space
from mljax.files import write_atomically
from mljax.filters.likelihood import Likelihood
from mljax.filters.particle import THOROUGH
from mljax.model.cell import Cell
from mljax.model.parts import Prior
from mljax.numerics import noise
from mljax.recordings.spikes import find_spikes
from mljax.recordings.trace import subsample
from mljax.report.evidence import Evidence, Profile
from mljax.results.records import Fit, Study
from mljax.workflows import preparing

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_SIMULATED_PATHS = 3
_SHOWN_SAMPLES = 40_000
_FULL_REPORTS = 12


def _likelihood(fit: Fit) -> Likelihood:
    return Likelihood(fit.settings["scheme"], fit.settings["innovations"], fit.settings.get("substeps"))


def _cell(fit: Fit) -> Cell:
    if fit.status == "failed":
        raise InputError(f"{fit.source}: this fit failed, so there is no model to look at. {fit.message}")
    return Cell(fit.params, neuron=fit.model).replace(
        **{name: entry["value"] for name, entry in fit.auxiliary.items()}
    )


def profile(
    fit: Fit, names: Sequence[str] | None = None, *, points: int = 8, reach: float = 3.5
) -> list[Profile]:
    """Profile likelihoods by the Gaussian filter, at `points` values to each side of the maximum.

    They go out to `reach` standard errors, or to a bound. By default all free parameters are profiled.
    """
    names = [
        checks.known_name(n, fit.free, "free parameter")
        for n in ([names] if isinstance(names, str) else names or fit.free)
    ]
    steps = np.linspace(
        0,
        checks.positive(reach, "reach"),
        checks.whole_number(points, "points", 2, limits.PROFILE_POINTS) + 1,
    )[1:]
    cell, dtype = _cell(fit), working_dtype()
    if fit.maximum_likelihood:
        cell = cell.replace(**fit.maximum_likelihood["params"], **fit.maximum_likelihood["auxiliary"])
    free = (*fit.free, *(name for name, entry in fit.auxiliary.items() if entry["se"]))
    bounds = {name: (low, high) for name, (low, high) in fit.bounds.items()}
    space = make_space(
        cell, free, bounds, dtype, {name: Prior(**prior) for name, prior in fit.priors.items()}
    )
    series, top = preparing.to_series(fit.traces, fit.settings["u0"]), space.position(space.held)
    profiles = []
    for name in names:
        k, logged = free.index(name), space.logged[free.index(name)]
        error = fit.se[name] / cell[name] if logged else fit.se[name]
        grids: list[Any] = [
            np.clip(top[k] + sign * error * steps, space.lower[k], space.upper[k]).astype(dtype)
            for sign in (-1, 1)
        ]
        left, right = (
            profile_side(top, space, series, _likelihood(fit), np.int32(k), grid) for grid in grids
        )
        grid, first = np.unique(np.concatenate([top[k : k + 1], *grids]), return_index=True)
        heights = np.concatenate([[0], left, right])[first]
        profiles.append(
            Profile(
                name,
                np.exp(grid) if logged else grid,
                heights - np.nanmax(heights),
                cell[name],
                fit.se[name],
                fit.model.unit(name),
            )
        )
    return profiles


def _evidence(fit: Fit, *, with_gate: bool) -> Evidence:
    """For the pooled sweep with most spikes, up to a length that a page can show."""
    cell = _cell(fit)
    trace = max(fit.traces, key=lambda one: len(find_spikes(one).peaks))
    peaks = find_spikes(trace).peaks
    first = (
        max(0, min(peaks[0] - _SHOWN_SAMPLES // 10, len(trace.voltage) - _SHOWN_SAMPLES)) if len(peaks) else 0
    )
    trace = subsample(trace, first, min(first + _SHOWN_SAMPLES, len(trace.voltage)))
    u0, samples = None if first else fit.settings["u0"], len(trace.voltage)
    series, substeps = (
        preparing.to_series([trace], u0),
        preparing.substeps_for_check([trace], _likelihood(fit)),
    )
    # A stream of its own, or the paths would replay a recording that was simulated from the same seed.
    key, cast = noise.stream(jax.random.key(np.uint32(fit.seed)), "report"), cell.astype(working_dtype())
    drawn = simulate_paths(cast, _likelihood(fit).tail(cast), series, key, _SIMULATED_PATHS, substeps, 0.0)
    voltages, gates, *_ = (np.asarray(values)[:, :samples] for values in drawn)
    evidence = Evidence(fit, cell, trace, [dataclasses.replace(trace, voltage=v) for v in voltages], gates[0])
    if not with_gate:
        return evidence
    run = filter_cell(trace, cell, _likelihood(fit), THOROUGH, u0, 0.0, ("smoothed",), 0, fit.seed)
    return evidence._replace(
        hidden=np.moveaxis(np.reshape(np.array(run.smoothed), (3, samples, -1)), -1, 0),
        voltage=run.voltage.mean if run.voltage else None,
        residuals=normal_scores(run.residuals[1:], fit.auxiliary.get("tail", {}).get("value")),
    )


def figures(result: Fit | Study | Sequence[Profile]) -> "dict[str, Figure]":
    """Matplotlib figures by name: a fit's report, a study's box plots, or profile likelihoods."""
    from mljax.report import fit_figures, study_figures

    if isinstance(result, Fit):
        return fit_figures.draw(_evidence(result, with_gate=True))
    if isinstance(result, Study):
        return {"estimates": study_figures.box_plots(result)}
    if isinstance(result, list | tuple) and result and all(isinstance(one, Profile) for one in result):
        return {"profiles": study_figures.profile_plots(result)}
    raise OptionError("Figures are drawn for one Fit, one Study, or the list that `profile` returns.")


def report_page(
    fits: Sequence[Fit], errors: Sequence[dict[str, Any]] = (), profiles: Sequence[Sequence[Profile]] = ()
) -> str:
    """With many fits, each gets only its first figure, so that the page stays small."""
    from mljax.report import fit_figures, page

    sections = []
    for k, fit in enumerate(fits):
        drawn: dict[str, Figure] = {}
        problem = None
        try:
            drawn = fit_figures.draw(_evidence(fit, with_gate=len(fits) <= _FULL_REPORTS))
        except InputError as error:
            problem = str(error)
        drawn |= figures(profiles[k]) if k < len(profiles) and profiles[k] else {}
        sections.append(page.section(fit.to_dict(), drawn, problem))
    return page.render(sections, errors)


def write_report(fits: Fit | Sequence[Fit], path: str | os.PathLike[str], *, overwrite: bool = False) -> None:
    """Write one self-contained HTML page."""
    write_atomically(path, report_page([fits] if isinstance(fits, Fit) else fits), overwrite=overwrite)

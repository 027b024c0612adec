"""Looking further into a finished fit: its profile likelihoods, figures and report."""

import dataclasses
import logging
import os
import warnings
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from importlib import import_module
from typing import TYPE_CHECKING

import jax
import numpy as np
from jax import Array

from mljax import checks, limits
from mljax.batch.mapping import run_one, start_one
from mljax.batch.padding import join_sweeps, roomy, working_dtype
from mljax.errors import InputError, OptionError
from mljax.files import write_atomically
from mljax.filters.choice import choose_filter
from mljax.filters.interface import Likelihood
from mljax.filters.swarm import THOROUGH
from mljax.methods.catalogue import Settings, has_likelihood
from mljax.model import equations
from mljax.model.cell import Cell
from mljax.model.parts import Prior
from mljax.model.series import Series
from mljax.numerics import noise
from mljax.objectives.space import make_space
from mljax.recordings.spikes import find_spikes
from mljax.recordings.trace import Trace, current_at, subsample
from mljax.report.evidence import Evidence, Profile
from mljax.results.fields import InputFault
from mljax.results.input_result import Inputs
from mljax.results.population_result import Population
from mljax.results.prediction import Prediction
from mljax.results.records import Fit, cell_of
from mljax.results.replicates import Study
from mljax.simulation.simulator import State, simulate_paths
from mljax.simulation.substeps import simulator_substeps
from mljax.solvers.profile import profile_side
from mljax.solvers.residuals import normal_scores
from mljax.workflows import prediction_job
from mljax.workflows.hidden_states import Wanted, filter_cell

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from mljax.report.page import Section

_log = logging.getLogger("mljax")

_SIMULATED_PATHS = 3
_SHOWN_SAMPLES = 40_000
_FULL_REPORTS = 12
_POOR_CELLS = 6
_NEGLIGIBLE = 1e-7  # of the largest current, as is that of a channel which was left out
_CURRENTS_SHOWN_MS = 300.0


def require_profiles(settings: Settings) -> None:
    if not has_likelihood(settings):
        raise OptionError(
            "The tracking filter has no true likelihood to profile. "
            "`on_prior` lists what the data leave open."
        )


def _likelihood(fit: Fit) -> Likelihood:
    settings = fit.settings
    return choose_filter(
        cell_of(fit), settings["scheme"], settings["innovations"], 0.0, settings.get("substeps")
    )


def profile(
    fit: Fit, names: Sequence[str] | None = None, *, points: int = 8, reach: float = 3.5
) -> list[Profile]:
    """Profile likelihoods, by the Gaussian filter.

    Args:
        fit: A fit by any method but "tracking".
        names: The parameters to profile. By default all the free ones.
        points: The number of values on each side of the maximum.
        reach: How far they go, in standard errors, unless a bound comes first.
    """
    require_profiles(fit.settings)
    names = [
        checks.known_name(n, fit.free, "free parameter")
        for n in ([names] if isinstance(names, str) else names or fit.free)
    ]
    steps = np.linspace(
        0,
        checks.positive(reach, "reach"),
        checks.whole_number(points, "points", 2, limits.PROFILE_POINTS) + 1,
    )[1:]
    cell, dtype = cell_of(fit), working_dtype()
    if fit.maximum_likelihood:
        cell = cell.replace(**fit.maximum_likelihood["params"], **fit.maximum_likelihood["auxiliary"])
    free = (*fit.free, *(name for name, entry in fit.auxiliary.items() if entry["se"]))
    bounds = {name: (low, high) for name, (low, high) in fit.bounds.items()}
    space = make_space(
        cell, free, bounds, dtype, {name: Prior(**prior) for name, prior in fit.priors.items()}
    )
    series, top = join_sweeps(fit.traces, fit.settings["u0"]), space.position(space.held)
    profiles = []
    for name in names:
        _log.info("Profiling %s", name)
        k, logged = free.index(name), space.logged[free.index(name)]
        error = fit.se[name] / cell[name] if logged else fit.se[name]
        grids = [
            np.clip(top[k] + sign * error * steps, space.lower[k], space.upper[k]).astype(dtype)
            for sign in (-1, 1)
        ]
        left, right = (
            run_one(profile_side, top, space, series, np.int32(k), grid, likelihood=_likelihood(fit))
            for grid in grids
        )
        grid, first = np.unique(np.concatenate([top[k : k + 1], *grids]), return_index=True)
        heights = np.concatenate([[0], left, right])[first]
        profiles.append(
            Profile(
                name,
                np.exp(grid) if logged else grid,
                heights - np.nanmax(heights),
                float(cell[name]),
                fit.se[name],
                fit.model.unit(name),
            )
        )
    return profiles


def _simulations(cell: Cell, series: Series, seed: Array, *, likelihood: Likelihood, substeps: int) -> State:
    # A stream of its own, or the paths would replay a recording that was simulated from the same seed.
    key = noise.stream(jax.random.key(seed), "report")
    return simulate_paths(cell, likelihood.tail(cell), series, key, _SIMULATED_PATHS, substeps, 0.0)


def _evidence(fit: Fit, *, with_gate: bool) -> Evidence:
    """For the pooled sweep with most spikes, up to a length that a page can show."""
    cell = cell_of(fit)
    trace = max(fit.traces, key=lambda one: len(find_spikes(one).peaks))
    peaks = find_spikes(trace).peaks
    first = (
        max(0, min(peaks[0] - _SHOWN_SAMPLES // 10, len(trace.voltage) - _SHOWN_SAMPLES)) if len(peaks) else 0
    )
    trace = subsample(trace, first, min(first + _SHOWN_SAMPLES, len(trace.voltage)))
    u0, samples = None if first else fit.settings["u0"], len(trace.voltage)
    likelihood, series = _likelihood(fit), roomy(join_sweeps([trace], u0))
    arrays = cell.astype(working_dtype()), series, np.uint32(fit.seed)
    substeps = simulator_substeps([trace], likelihood.substeps)
    simulations = start_one(_simulations, *arrays, likelihood=likelihood, substeps=substeps)
    quick, run = likelihood.is_quick, None
    if with_gate:
        # The filter leaves a core idle for about as long as matplotlib takes to load.
        with ThreadPoolExecutor(1) as beside:
            beside.submit(import_module, "matplotlib.figure")
            run = filter_cell(
                trace, cell, likelihood, THOROUGH, u0, Wanted(False, True, 0), fit.seed, share_compile=quick
            )
    states = np.asarray(simulations())[..., :samples]
    evidence = Evidence(
        fit, cell, trace, [dataclasses.replace(trace, voltage=v) for v in states[0]], states[-1, 0]
    )
    if run is None:
        return evidence
    return evidence._replace(
        hidden=np.moveaxis(np.reshape(np.array(run.smoothed), (3, samples, len(run.hidden))), -1, 0),
        voltage=run.voltage.mean if run.voltage else None,
        residuals=normal_scores(run.residuals[1:], float(cell.tail) if "tail" in fit.auxiliary else None),
    )


def _channel_figure(fit: Fit) -> "Figure":
    """Around the first spikes of the fitted sweep that has most."""
    from mljax.report.prediction_figures import channel_currents

    trace, cell = max(fit.traces, key=lambda one: len(find_spikes(one).peaks)), cell_of(fit)
    first = max([trace.start, *(trace.time[find_spikes(trace).peaks[:1]] - _CURRENTS_SHOWN_MS / 5)])
    time = np.arange(trace.start, min(first + _CURRENTS_SHOWN_MS, trace.time[-1]), 0.05)
    current, shown, in_pa = current_at(trace, time), time >= first, fit.whole_cell is not None
    with warnings.catch_warnings(action="ignore"):  # the page gives the fit's warnings already
        run = fit.simulate(current=Trace(np.full(len(time), trace.voltage[0]), 0.05, current), seed=fit.seed)
    before = None if current is None else np.append(current[0], current[:-1])
    voltage = cell.rig.membrane(run.voltage, before)[shown]
    currents = equations.currents_along(cell, voltage, [run.gates[name][shown] for name in fit.model.hidden])
    least, unit = _NEGLIGIBLE * np.abs(list(currents.values())).max(), float(cell.gain) if in_pa else 1
    scaled = {name: values / unit for name, values in currents.items() if np.abs(values).max() > least}
    return channel_currents(time[shown], voltage, scaled, "pA" if in_pa else "uA/cm2")


def _fit_figures(fit: Fit, *, full: bool) -> "dict[str, Figure]":
    """Unless `full`, only the first."""
    evidence = _evidence(fit, with_gate=full) if has_likelihood(fit.settings) else None
    from mljax.report import fit_figures, prediction_figures

    drawn = prediction_figures.draw(fit.prediction) if fit.prediction else {}
    if evidence:
        return drawn | fit_figures.draw(evidence)
    if not drawn:
        own = prediction_job.predict(prediction_job.plan_for_fitted(fit))
        drawn = {name.replace("unseen", "fitted"): one for name, one in prediction_figures.draw(own).items()}
    return drawn | {"channels": _channel_figure(fit)} if full else dict([next(iter(drawn.items()))])


def figures(
    result: Fit | Prediction | Population | Inputs | Study | Sequence[Profile],
) -> "dict[str, Figure]":
    """A result's Matplotlib figures, by name.

    Args:
        result: A `Fit`, `Prediction`, `Population`, `Inputs` or `Study`; or the list that `profile` returns.
    """
    from mljax.report import input_figures, population_figures, prediction_figures, study_figures

    if isinstance(result, Fit):
        return _fit_figures(result, full=True)
    if isinstance(result, Prediction):
        return prediction_figures.draw(result)
    if isinstance(result, Population):
        return population_figures.draw(result)
    if isinstance(result, Inputs):
        return input_figures.draw(result)
    if isinstance(result, Study):
        return {"estimates": study_figures.box_plots(result)}
    if isinstance(result, list | tuple) and result and all(isinstance(one, Profile) for one in result):
        return {"profiles": study_figures.profile_plots(result)}
    raise OptionError(
        "Figures are drawn for one Fit, Prediction, Population, Inputs or Study, or for profiles."
    )


def _section(fit: Fit, profiles: Sequence[Profile], *, full: bool) -> "Section":
    try:
        drawn, problem = _fit_figures(fit, full=full), None
    except InputError as error:
        drawn, problem = {}, str(error)
    from mljax.report import page

    return page.section(fit, drawn | (figures(profiles) if profiles else {}), problem)


def report_page(
    fits: Sequence[Fit], errors: Sequence[InputFault] = (), profiles: Sequence[Sequence[Profile]] = ()
) -> str:
    """With many fits, each gets only its first figure, so that the page stays small."""
    _log.info("Drawing the report")
    sections = [
        _section(fit, profiles[k] if k < len(profiles) else (), full=len(fits) <= _FULL_REPORTS)
        for k, fit in enumerate(fits)
    ]
    from mljax.report import page

    return page.render("fits.html", sections, errors)


def population_page(population: Population) -> str:
    """It ends with the first figure of some cells that are fitted poorly."""
    _log.info("Drawing the report")
    from mljax.report import page

    poor = [_section(population.cells[one["row"]], (), full=False) for one in population.poor[:_POOR_CELLS]]
    return page.render("population.html", [page.section(population, figures(population)), *poor])


def write_report(
    fits: Fit | Sequence[Fit] | Prediction | Population | Inputs,
    path: str | os.PathLike[str],
    *,
    overwrite: bool = False,
) -> None:
    """Write a report as one self-contained HTML page.

    Args:
        fits: A `Fit`, a list of them, a `Prediction`, a `Population` or `Inputs`.
        path: The file to write.
        overwrite: Whether to replace a file that exists.
    """
    from mljax.report import page

    if isinstance(fits, Prediction | Inputs):
        template = "inputs.html" if isinstance(fits, Inputs) else "prediction.html"
        text = page.render(template, [page.section(fits, figures(fits))])
    elif isinstance(fits, Population):
        text = population_page(fits)
    else:
        text = report_page([fits] if isinstance(fits, Fit) else fits)
    write_atomically(path, text, overwrite=overwrite)

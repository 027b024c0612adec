"""The HTML report: one file, with its pictures inside and no script."""

import base64
from collections.abc import Sequence
from typing import NamedTuple

from jinja2 import Environment, PackageLoader, StrictUndefined
from matplotlib.figure import Figure

from mljax.report.canvas import to_png
from mljax.results import input_tables, population_tables, population_words, tables
from mljax.results.fields import InputFault
from mljax.results.input_result import Inputs
from mljax.results.population_result import Population
from mljax.results.prediction import Prediction
from mljax.results.records import Fit
from mljax.version import __version__

Shown = Fit | Prediction | Population | Inputs

_OPENING = ("unseen", "fitted", "rates", "shape", "channels")
_INTERVALS = "With 95% intervals. A point is filled if its adjusted p is below 0.05."
_CAPTIONS = {
    "unseen": (
        "Sweeps that the fit never saw",
        "The model was given only the current and the first voltage. Under a step, a cell does not repeat "
        "its own spike times either: compare the rate.",
    ),
    "fitted": ("The fitted sweeps", "The model runs free, but it was tuned to these, so this is no test."),
    "rates": (
        "Firing rate against current",
        "A current that keeps changing is averaged over the last 100 ms.",
    ),
    "shape": ("The spike's shape", "The median spike, and the band that holds four in five."),
    "channels": (
        "Each channel's current",
        "In one run of the model, under the fitted sweep with most spikes. Each stands for whatever real "
        "currents it can imitate.",
    ),
    "traces": (
        "The recording beside simulations",
        "Spike times will differ, since the model is stochastic. Rate and shape should not.",
    ),
    "spikes": ("Spike shapes", "Aligned at their peaks."),
    "gate": (
        "The hidden gates",
        "Inferred from the voltage. The band leaves out the parameters' own uncertainty.",
    ),
    "currents": (
        "Currents",
        "The model's own. On a real cell, each stands for whatever currents it can imitate.",
    ),
    "phase_plane": ("Phase plane", "The nullclines cross at the model's fixed points."),
    "residuals": (
        "Residuals",
        "On the normal scale. Under the model they are independent and standard normal.",
    ),
    "convergence": (
        "Convergence",
        "SAEM's iterates should level off; several starts should reach the best maximum.",
    ),
    "property_effects": (
        "Effects on the cells' properties",
        f"{_INTERVALS} Colour is what the sweeps show without any model, and grey what the models show.",
    ),
    "parameter_effects": ("Effects on the parameters", f"{_INTERVALS} They hold only within this model."),
    "cells": (
        "Each cell",
        "A point for each, grouped by animal. Lines join the recordings of one cell. Properties are "
        "those of the sweeps. A parameter's values are drawn towards the population's, so they scatter less "
        "than the true ones. Parameters with much shrinkage are not shown.",
    ),
    "group_rates": (
        "Each group's f-I curve",
        "Thin lines are the recorded cells, and the thick line is their mean. The dashed line is the mean of "
        "their models. Where sweeps were held out, only those are shown.",
    ),
    "counts": (
        "Spike counts",
        "Each cell's fitted sweeps, and its model's simulations. A larger point stands for more cells.",
    ),
    "shrinkage": (
        "Shrinkage",
        "The share of a cell's value that comes from the population. Near 100%, the cell's own recording "
        "says little about that parameter, or the cells hardly differ in it.",
    ),
    "inputs": (
        "The input over time",
        "Each estimate uses the whole recording, and has a 95% band. A long recording is shown as means over "
        "short spans.",
    ),
    "input_detail": ("In detail", "Around the highest voltage. The true input is rougher than its estimate."),
    "profiles": (
        "Profile likelihoods",
        "They take the model as true. Where it is rejected, the robust standard errors are the safer guide.",
    ),
}


def _pictures(figures: dict[str, Figure]) -> list[tuple[str, str, str]]:
    return [(*_CAPTIONS[name], base64.b64encode(to_png(figure)).decode()) for name, figure in figures.items()]


class Section(NamedTuple):
    """One result with its pictures, each of which is a title, a caption and a PNG."""

    result: Shown
    opening: list[tuple[str, str, str]]
    later: list[tuple[str, str, str]]
    problem: str | None  # why there are none


def section(result: Shown, figures: dict[str, Figure], problem: str | None = None) -> Section:
    opening = {name: figure for name, figure in figures.items() if name in _OPENING}
    later = {name: figure for name, figure in figures.items() if name not in opening}
    return Section(result, _pictures(opening), _pictures(later), problem)


def render(template: str, sections: Sequence[Section], errors: Sequence[InputFault] = ()) -> str:
    environment = Environment(
        loader=PackageLoader("mljax.report", "."), autoescape=True, undefined=StrictUndefined
    )
    return environment.get_template(template).render(
        sections=sections,
        errors=errors,
        tables=tables,
        population_tables=population_tables,
        population_words=population_words,
        input_tables=input_tables,
        version=__version__,
    )

"""The HTML report: one file, with its pictures inside and no script."""

import base64
from collections.abc import Sequence
from typing import Any

from jinja2 import Environment, PackageLoader, StrictUndefined
from matplotlib.figure import Figure

from mljax.report.canvas import to_png
from mljax.results import tables
from mljax.version import __version__

_CAPTIONS = {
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
    "profiles": (
        "Profile likelihoods",
        "They take the model as true. Where it is rejected, the robust standard errors are the safer guide.",
    ),
}


def section(fit: dict[str, Any], figures: dict[str, Figure], problem: str | None) -> dict[str, Any]:
    pictures = [
        (*_CAPTIONS[name], base64.b64encode(to_png(figure)).decode()) for name, figure in figures.items()
    ]
    return {
        "fit": fit,
        "title": tables.fit_title(fit),
        "method": tables.fit_method(fit),
        "verdict": tables.verdict(fit),
        "estimates": tables.estimate_rows(fit),
        "firing": tables.firing_rows(fit),
        "sweeps": tables.sweep_rows(fit),
        "pictures": pictures,
        "problem": problem,
    }


def render(sections: Sequence[dict[str, Any]], errors: Sequence[dict[str, Any]]) -> str:
    environment = Environment(
        loader=PackageLoader("mljax.report", "."), autoescape=True, undefined=StrictUndefined
    )
    overview = tables.overview_rows([one["fit"] for one in sections])
    return environment.get_template("page.html").render(
        sections=sections, errors=errors, overview=overview, version=__version__
    )

"""The HTML report: one file, with its pictures inside and no script."""

import base64
from collections.abc import Sequence
from typing import Any

from jinja2 import Environment, PackageLoader, StrictUndefined
from matplotlib.figure import Figure

from mljax.report.canvas import to_png
from mljax.results import tables
from mljax.version import __version__

_OPENING = ("unseen", "fitted", "rates", "shape", "channels")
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
    "profiles": (
        "Profile likelihoods",
        "They take the model as true. Where it is rejected, the robust standard errors are the safer guide.",
    ),
}


def _pictures(figures: dict[str, Figure]) -> list[tuple[str, str, str]]:
    return [(*_CAPTIONS[name], base64.b64encode(to_png(figure)).decode()) for name, figure in figures.items()]


def _prediction(prediction: dict[str, Any] | None, figures: dict[str, Figure]) -> dict[str, Any]:
    return {"rows": prediction and tables.prediction_rows(prediction), "pictures": _pictures(figures)}


def section(fit: dict[str, Any], figures: dict[str, Figure], problem: str | None) -> dict[str, Any]:
    opening = {name: figure for name, figure in figures.items() if name in _OPENING}
    return {
        "fit": fit,
        "title": tables.fit_title(fit),
        "method": tables.fit_method(fit),
        "headline": tables.headline(fit),
        "prediction": _prediction(fit["prediction"], opening),
        "determination": tables.determination(fit) if tables.is_predictive(fit) else [],
        "whole_cell": tables.whole_cell_rows(fit),
        "estimates": tables.estimate_rows(fit),
        "firing": tables.firing_rows(fit),
        "sweeps": tables.sweep_rows(fit),
        "pictures": _pictures({name: figure for name, figure in figures.items() if name not in opening}),
        "problem": problem,
    }


def _fill(template: str, **values: Any) -> str:
    environment = Environment(
        loader=PackageLoader("mljax.report", "."), autoescape=True, undefined=StrictUndefined
    )
    return environment.get_template(template).render(**values, version=__version__)


def render(sections: Sequence[dict[str, Any]], errors: Sequence[dict[str, Any]]) -> str:
    overview = tables.overview_rows([one["fit"] for one in sections])
    return _fill("fits.html", sections=sections, errors=errors, overview=overview)


def render_predictions(predictions: Sequence[tuple[dict[str, Any], dict[str, Figure]]]) -> str:
    """Each comes with its figures."""
    sections = [
        {
            "title": ", ".join(dict.fromkeys(one["source"] for one in prediction["sweeps"])),
            "prediction": prediction,
            "shown": _prediction(prediction, figures),
        }
        for prediction, figures in predictions
    ]
    return _fill("prediction.html", sections=sections)

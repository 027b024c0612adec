"""The figures and the page of any result. Matplotlib loads only once something is drawn."""

import logging
import os
from collections.abc import Sequence
from typing import TYPE_CHECKING

from mljax.errors import InputError, OptionError
from mljax.files import write_atomically
from mljax.jobs import captions
from mljax.jobs.compare import comparison_tables
from mljax.jobs.compare.comparison_result import Comparison
from mljax.jobs.fitted import fit_tables, prediction_job
from mljax.jobs.fitted.evidence import evidence_of
from mljax.jobs.fitted.fit_fields import InputFault
from mljax.jobs.fitted.fit_result import Fit, cell_of
from mljax.jobs.fitted.profiles import Profile
from mljax.jobs.inputs import input_result
from mljax.jobs.inputs.input_result import Inputs
from mljax.jobs.population import population_tables, population_words
from mljax.jobs.population.population_result import Population
from mljax.jobs.posterior.posterior_result import Posterior
from mljax.jobs.score import clamp_scores
from mljax.jobs.score.prediction import Prediction, prediction_rows
from mljax.jobs.stimulus.stimulus_result import Stimulus
from mljax.jobs.study.study_result import Study
from mljax.methods.catalogue import has_likelihood

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from mljax.presentation.page import Section

_log = logging.getLogger("mljax")

_FULL_REPORTS = 12
_POOR_CELLS = 6


def _fit_figures(fit: Fit, *, full: bool) -> "dict[str, Figure]":
    """Unless `full`, only the first. A real cell has its channels shown, and any other its hidden states."""
    cell_of(fit)  # which refuses a failed fit
    evidence = evidence_of(fit, with_gate=full) if has_likelihood(fit.settings) else None
    from mljax.jobs.fitted import cell_figures, clamp_figures, fit_figures
    from mljax.jobs.score import clamp_traces, prediction_figures

    drawn = prediction_figures.draw(fit.prediction) if fit.prediction else {}
    if evidence:
        return drawn | fit_figures.draw(evidence) | (clamp_figures.draw(fit) if full else {})
    if "unseen" not in drawn and fit_tables.runs_free(fit):
        own = prediction_figures.draw(prediction_job.predict(prediction_job.plan_for_fitted(fit)))
        drawn = {name.replace("unseen", "fitted"): one for name, one in own.items()} | drawn
    if fit.clamp_views:
        drawn["clamp_fitted"] = clamp_traces.draw_currents(
            fit.clamp_views, with_charging="access_MOhm" in fit.auxiliary
        )
    if not full:
        return dict(list(drawn.items())[:1])
    return drawn | (cell_figures.draw(fit) if fit_tables.runs_free(fit) else {}) | clamp_figures.draw(fit)


def figures(
    result: Fit
    | Prediction
    | Population
    | Inputs
    | Study
    | Posterior
    | Comparison
    | Stimulus
    | Sequence[Profile],
) -> "dict[str, Figure]":
    """A result's Matplotlib figures, by name.

    Args:
        result: A `Fit`, `Prediction`, `Population`, `Inputs`, `Study`, `Posterior`, `Comparison` or
            `Stimulus`; or the list that `profile` returns.
    """
    from mljax.jobs.compare import comparison_figures
    from mljax.jobs.fitted import fit_figures
    from mljax.jobs.inputs import input_figures
    from mljax.jobs.population import population_figures
    from mljax.jobs.posterior import posterior_figures
    from mljax.jobs.score import prediction_figures
    from mljax.jobs.stimulus import stimulus_figures
    from mljax.jobs.study import study_figures

    match result:
        case Fit():
            return _fit_figures(result, full=True)
        case Prediction():
            return prediction_figures.draw(result)
        case Population():
            return population_figures.draw(result)
        case Inputs():
            return input_figures.draw(result)
        case Study():
            return {"estimates": study_figures.box_plots(result)}
        case Posterior():
            return {"posterior": posterior_figures.histograms(result)}
        case Comparison():
            return comparison_figures.draw(result)
        case Stimulus():
            return stimulus_figures.draw(result)
        case [_, *_] if all(isinstance(one, Profile) for one in result):
            return {"profiles": fit_figures.profile_plots(result)}
    raise OptionError(
        "Figures are drawn for one Fit, Prediction, Population, Inputs, Study, Posterior, Comparison or "
        "Stimulus, or for profiles."
    )


def _section(fit: Fit, profiles: Sequence[Profile], *, full: bool) -> "Section":
    try:
        drawn, problem = _fit_figures(fit, full=full), None
    except InputError as error:
        drawn, problem = {}, str(error)
    from mljax.presentation import page

    return page.section(fit, drawn | (figures(profiles) if profiles else {}), problem)


def _page(template: str, sections: Sequence["Section"], **known: object) -> str:
    from mljax.presentation import page

    known |= {"captions": captions, "tables": fit_tables, "prediction_rows": prediction_rows}
    known |= {"comparison_tables": comparison_tables}
    known |= {"clamp_rows": clamp_scores.clamp_rows, "clamp_words": clamp_scores.in_words}
    return page.render(f"jobs/{template}.html", sections, **known)


def report_page(
    fits: Sequence[Fit], errors: Sequence[InputFault] = (), profiles: Sequence[Sequence[Profile]] = ()
) -> str:
    """With many fits, each gets only its first figure, so that the page stays small."""
    _log.info("Drawing the report")
    sections = [
        _section(fit, profiles[k] if k < len(profiles) else (), full=len(fits) <= _FULL_REPORTS)
        for k, fit in enumerate(fits)
    ]
    return _page("fitted/fits", sections, errors=errors)


def page_of(*results: Prediction | Population | Inputs | Comparison) -> str:
    """A population's ends with the first figure of some cells that are fitted poorly."""
    _log.info("Drawing the report")
    from mljax.presentation import page

    first, sections = results[0], [page.section(one, figures(one)) for one in results]
    if isinstance(first, Population):
        sections += [_section(first.cells[one["row"]], (), full=False) for one in first.poor[:_POOR_CELLS]]
        known = {"population_tables": population_tables, "population_words": population_words}
        return _page("population/population", sections, **known)
    if isinstance(first, Comparison):
        return _page("compare/comparison", sections)
    return _page(
        "inputs/inputs" if isinstance(first, Inputs) else "score/prediction",
        sections,
        input_result=input_result,
    )


def write_report(
    fits: Fit | Sequence[Fit] | Prediction | Population | Inputs | Comparison,
    path: str | os.PathLike[str],
    *,
    overwrite: bool = False,
) -> None:
    """Write a report as one self-contained HTML page.

    Args:
        fits: A `Fit`, a list of them, a `Prediction`, a `Population`, `Inputs` or a `Comparison`.
        path: The file to write.
        overwrite: Whether to replace a file that exists.
    """
    if isinstance(fits, Prediction | Population | Inputs | Comparison):
        text = page_of(fits)
    else:
        text = report_page([fits] if isinstance(fits, Fit) else fits)
    write_atomically(path, text, overwrite=overwrite)

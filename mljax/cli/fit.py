"""`mljax fit`."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Argument, Exit, Option

from mljax import checks, choices
from mljax.cli import arguments as arg
from mljax.cli import output, waiting
from mljax.cli import shared_options as shared
from mljax.cli.long_job import long_job
from mljax.presentation import tables

if TYPE_CHECKING:
    from mljax import Fit, Profile
    from mljax.jobs.fitted.fit_fields import InputFault

_FILES = ("fits.csv", "report.html")
_FULL_TABLES = 4


@shared.command(
    *shared.LONG_JOB,
    *shared.ESTIMATING,
    shared.SWEEPS,
    *shared.READING,
    shared.CLAMP,
    shared.SUBTRACTED,
    shared.OF_RECORDINGS,
    shared.PAPER,
    shared.SAEM,
    shared.PARTICLES,
)
def fit(
    given: arg.Arguments,
    files: Annotated[list[Path], Argument(help="Recordings, or folders of them.")],
    out: Annotated[
        Path | None, Option(metavar="DIR", help="Save a table, the results and an HTML report.")
    ] = None,
    pool: Annotated[bool, Option("--pool", help="Fit one model to all sweeps and files given.")] = False,
    population: Annotated[
        Path | None, Option(metavar="RESULT", help="What `mljax population --out` saved, as the prior.")
    ] = None,
    group: Annotated[
        list[str] | None, Option(metavar="COLUMN=GROUP", help="The cell's group in that population.")
    ] = None,
    method: Annotated[choices.Method | None, Option(help="[default: the model's, or direct]")] = None,
    profile: Annotated[
        str | None, Option(metavar="a,b|all", help="Profile likelihoods, plotted in the report.")
    ] = None,
) -> None:
    """Estimate the parameters from recordings, and check each fitted model.

    Unless told otherwise it picks the sweep with most spikes, a window in which the cell fires and
    a sampling rate, and says what it chose. With --pool it takes every sweep, whole.

    With --method tracking, the default for adaptive, each file is one cell. It fits a few sweeps, or
    those of --sweep, and says how well it predicts the others.

    With --clamp voltage it fits each file's recorded current in the same way, by default with a passive
    membrane. With --clamp both, all files are one cell, and its two modes are fitted together.

    \b
    Examples:
      mljax fit cell.abf --model adaptive --out report
      mljax fit cell.abf --sweep 9 --window 150:645
      mljax fit folder/ --model adaptive --out report
      mljax fit herg.abf --clamp voltage --subtracted --model herg.toml
      mljax fit steps.abf clamp.abf --clamp both --out report
    """
    sweeps, span = arg.parse_sweeps(given["sweep"]), arg.parse_window(given["window"])
    with long_job(given, "Fits", _FILES) as job:
        import mljax
        from mljax.cli.collecting import Collector
        from mljax.jobs.fit.fit_job import fit_problems
        from mljax.methods.catalogue import require_profiles

        request = arg.fit_request(given)
        profiled = request.free if profile == "all" else checks.names_in(profile)
        profiled = [checks.known_name(name, request.free, "free parameter") for name in profiled]
        if profiled:
            require_profiles(request.method.settings(request.given))
        inputs = Collector(request, arg.reading_options(given))
        if request.method.holds_out_by_default:
            inputs.collect_cells(files, sweeps, span, pool or given["clamp"] == "both")
        else:
            span = span if given["window"] or pool or given["preset"] or given["u0"] else "auto"
            inputs.collect(files, sweeps or ("all" if pool else None), span, pool)
        fits = fit_problems(inputs.problems, request, **job.keywords)
    if job.reports:
        with waiting.shown("Fits", quiet=not profiled):
            profiles = [
                mljax.profile(one, profiled) if profiled and one.status == "ok" else [] for one in fits
            ]
        _print(fits, profiles, inputs.errors, given["json"])
        if job.folder and fits:
            from mljax.jobs import reports
            from mljax.jobs.fitted.fit_rows import fits_csv

            with waiting.shown("Fits"):
                page = reports.report_page(fits, inputs.errors, profiles)
            job.folder.save(fits, fits_csv(fits, inputs.errors), page)
    raise Exit(int(bool(inputs.errors)))


def _print(
    fits: list["Fit"], profiles: list[list["Profile"]], errors: list["InputFault"], json: bool
) -> None:

    from mljax.jobs.fitted import fit_tables

    intervals = [{one.name: one.interval for one in found} for found in profiles]
    if json:
        documents = [one.to_dict() | {"profile_interval": x} for one, x in zip(fits, intervals, strict=True)]
        output.print_json({"fits": documents, "errors": errors})
    for one, profiled in zip(fits, intervals, strict=True):
        remarks = tables.remarks(one)
        if len(fits) > _FULL_TABLES:
            remarks = [one.message] if one.message else []
        elif json:
            remarks = [
                fit_tables.fit_method(one),
                *remarks,
                *([one.prediction.verdict] if one.prediction else []),
            ]
        else:
            output.show(*tables.summary(one))
            for name, ends in profiled.items():
                print(f"95% profile interval of {name}: {' to '.join(map(tables.number, ends))}")
        for remark in remarks:
            output.remark(f"{fit_tables.fit_title(one)}: {remark}" if len(fits) > 1 else remark)
    if len(fits) > _FULL_TABLES and not json:
        output.show(fit_tables.overview_rows(fits))
        output.remark("All estimates, notes and warnings are in the output of --out DIR or --json.")
    if len(fits) + len(errors) > 1:
        output.remark(f"{len(fits)} result(s), {len(errors)} error(s).")

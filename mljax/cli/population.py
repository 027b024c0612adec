"""`mljax population`."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Argument, Option

from mljax import checks, choices
from mljax.cli import arguments as arg
from mljax.cli import output, waiting
from mljax.cli import shared_options as shared
from mljax.cli.long_job import long_job
from mljax.presentation.tables import remarks

if TYPE_CHECKING:
    pass

_FILES = ("effects.csv", "fits.csv", "report.html")

Columns = list[str] | None


@shared.command(
    *shared.LONG_JOB,
    *shared.ESTIMATING,
    *shared.READING,
    shared.CLAMP,
    shared.SUBTRACTED,
    shared.OF_RECORDINGS,
)
def population(
    given: arg.Arguments,
    table: Annotated[Path, Argument(help="CSV or Excel, with a row for each recording.")],
    by: Annotated[
        Columns, Option(metavar="COLUMN", help="Groups or numbers whose effects are wanted.")
    ] = None,
    within: Annotated[
        Columns,
        Option(
            metavar="COLUMN",
            help="What nests the cells, such as animal; or sex,animal if each sex has its animal 1.",
        ),
    ] = None,
    groups: Annotated[
        Columns, Option(metavar="COLUMN", help="A column of --by whose numbers are groups, and no trend.")
    ] = None,
    vary: Annotated[
        str | None,
        Option(metavar="a,b", help="Parameters that differ between cells. [default: all but sigma]"),
    ] = None,
    reference: Annotated[
        list[str] | None,
        Option(metavar="COLUMN=GROUP", help="The group to compare with. [default: the first]"),
    ] = None,
    out: Annotated[
        Path | None, Option(metavar="DIR", help="Save tables, the result and an HTML report.")
    ] = None,
    hold_out: Annotated[
        bool | None,
        Option(
            "--hold-out/--no-hold-out",
            help="Fit a few of each cell's sweeps, and predict the rest. [default: only for tracking]",
            show_default=False,
        ),
    ] = None,
    method: Annotated[choices.JointMethod | None, Option(help="[default: the model's, or direct]")] = None,
) -> None:
    """Fit a table's cells jointly, and compare their groups.

    The table has a column 'file', and any others, such as 'animal' and 'genotype'. The columns 'cell',
    'sweeps', 'steps', 'step_times', 'window' and 'include' are optional. `mljax info` shows how it is read.

    \b
    Example:
      mljax population cells.csv --by genotype --within animal --model adaptive --out report
    """
    span, references = (
        arg.parse_window(given["window"]),
        arg.parse_settings(reference, "--reference", "type=D1"),
    )
    with long_job(given, "Fits", _FILES) as job:
        from mljax.cli import table_inputs
        from mljax.jobs.population import pooling
        from mljax.jobs.population.population_tables import cells_csv

        request = arg.fit_request(given)
        pooling.require_joinable(request.method, request.given)
        named = (checks.names_in(",".join(names or [])) for names in (by, within, groups))
        listed = table_inputs.read_design(table, next(named), next(named), next(named), references)
        hold_out = request.method.holds_out_by_default if hold_out is None else hold_out
        cells, left_out = table_inputs.read_cells(listed, arg.reading_options(given), span, hold_out)
        grouping = listed.grouping._replace(warnings=listed.grouping.warnings + left_out)
        for warning in grouping.warnings * job.reports:
            output.remark(f"Warning: {warning}")
        result = pooling.fit_cells(cells, listed.names, grouping, vary, request, **job.keywords)
    if not job.reports:
        return
    output.present([result], given["json"])
    for remark in remarks(result):
        if remark.removeprefix("Warning: ") not in grouping.warnings:
            output.remark(remark)
    if job.folder:
        from mljax.jobs.reports import page_of
        from mljax.presentation.spreadsheets import table_csv

        with waiting.shown("Fits"):
            page = page_of(result)
        job.folder.save(result, table_csv(result.columns()), cells_csv(result), page)

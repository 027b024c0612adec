"""`mljax population`."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Argument, Option

from mljax import checks, choices
from mljax.cli import arguments as arg
from mljax.cli import cluster, output, startup, waiting
from mljax.cli.folder import RESULT, OutputFolder
from mljax.files import Content

if TYPE_CHECKING:
    from mljax import Population

_FILES = ("effects.csv", "fits.csv", "report.html")

Columns = list[str] | None


def population(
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
    model: arg.Model = None,
    temperature: arg.Temperature = None,
    measurement_noise: arg.Noise = None,
    out: Annotated[
        Path | None, Option(metavar="DIR", help="Save tables, the result and an HTML report.")
    ] = None,
    window: arg.Window = None,
    channel: arg.Channel = None,
    dt: arg.Dt = None,
    unit: arg.Unit = None,
    current_file: arg.CurrentFile = None,
    current_channel: arg.CurrentChannel = None,
    current_unit: arg.CurrentUnit = None,
    steps: arg.Steps = None,
    step_times: arg.StepTimes = None,
    junction_potential: arg.JunctionPotential = None,
    spike_threshold: arg.SpikeThreshold = None,
    thin: arg.Thin = None,
    hold_out: Annotated[
        bool | None,
        Option(
            "--hold-out/--no-hold-out",
            help="Fit a few of each cell's sweeps, and predict the rest. [default: only for tracking]",
            show_default=False,
        ),
    ] = None,
    match_firing: arg.MatchFiring = None,
    params: arg.HeldValues = None,
    free: arg.Free = None,
    bound: arg.Bound = None,
    prior: arg.Prior = None,
    u0: arg.U0 = None,
    method: Annotated[choices.JointMethod | None, Option(help="[default: the model's, or direct]")] = None,
    scheme: arg.Scheme = None,
    substeps: arg.Substeps = None,
    innovations: arg.Innovations = None,
    start: arg.Start = None,
    starts: arg.Starts = None,
    seed: arg.Seed = 0,
    memory: arg.Memory = None,
    checkpoint: arg.Checkpoint = None,
    distributed: arg.Distributed = False,
    overwrite: arg.Overwrite = False,
    json: arg.Json = False,
) -> None:
    """Fit a table's cells jointly, and compare their groups.

    The table has a column 'file', and any others, such as 'animal' and 'genotype'. The columns 'cell',
    'sweeps', 'steps', 'step_times', 'window' and 'include' are optional. `mljax info` shows how it is read.

    \b
    Example:
      mljax population cells.csv --by genotype --within animal --model adaptive --out report
    """
    arguments = dict(locals())
    span, references = arg.parse_window(window), arg.parse_settings(reference, "--reference", "type=D1")
    folder = OutputFolder(arguments, _FILES) if out else None
    startup.start_jax()
    with cluster.shared_work(distributed) as reports, waiting.shown("Fits", quiet=not reports) as progress:
        from mljax.api import populations
        from mljax.cli import table_inputs

        checks.memory_budget(memory)
        request = arg.fit_request(arguments)
        populations.require_joinable(request.method, request.given)
        named = (checks.names_in(",".join(names or [])) for names in (by, within, groups))
        listed = table_inputs.read_design(table, next(named), next(named), next(named), references)
        hold_out = request.method.for_whole_cells if hold_out is None else hold_out
        cells, left_out = table_inputs.read_cells(listed, arg.reading_options(arguments), span, hold_out)
        grouping = listed.grouping._replace(warnings=listed.grouping.warnings + left_out)
        for warning in grouping.warnings * reports:
            output.remark(f"Warning: {warning}")
        chunks = checkpoint or (folder.checkpoints if folder else None)
        result = populations.fit_cells(cells, listed.names, grouping, vary, request, memory, chunks, progress)
    if reports:
        _print(result, grouping.warnings, json)
        if folder:
            with waiting.shown("Fits"):
                folder.save(_files(result))
            output.remark(f"Saved {', '.join([RESULT, *_FILES])} in {out}.")


def _print(result: "Population", said: list[str], json: bool) -> None:
    from mljax.results import tables, terminal

    if json:
        output.print_json(result.to_dict())
    else:
        output.show(terminal.show_population(result, with_remarks=False))
    for remark in tables.remarks(result):
        if remark.removeprefix("Warning: ") not in said:
            output.remark(remark)


def _files(result: "Population") -> dict[str, Content]:
    from mljax.api.inspecting import population_page
    from mljax.report.spreadsheets import cells_csv, table_csv
    from mljax.results.storage import encoded

    contents = table_csv(result.columns()), cells_csv(result), population_page(result)
    return {**dict(zip(_FILES, contents, strict=True)), RESULT: encoded(result)}

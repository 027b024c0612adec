"""`mljax inputs`."""

from itertools import chain
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Argument, Option

from mljax import choices
from mljax.cli import arguments as arg
from mljax.cli import output, startup, waiting
from mljax.cli import shared_options as shared
from mljax.cli.folder import OutputFolder
from mljax.cli.saved_fits import cell_in
from mljax.files import Content

if TYPE_CHECKING:
    from mljax import Inputs

_FILES = ("inputs.csv", "inputs.png", "report.html")


@shared.command(*shared.OUTPUT, shared.WHICH_FIT, shared.KNOWN_NOISE, shared.TEMPERATURE, *shared.READING)
def inputs(
    given: arg.Arguments,
    result: Annotated[Path, Argument(help="What `mljax fit --out` saved; or a model's file or name.")],
    file: Annotated[Path, Argument(help="A recording of that cell under unknown input.")],
    kind: Annotated[
        choices.InputKind, Option(help="Excitation and inhibition, or one hidden current.")
    ] = "conductances",
    reversal: Annotated[str, Option(metavar="MV,MV", help="Of excitation and inhibition.")] = "0,-75",
    holding: Annotated[
        float | None, Option(metavar="PA", help="A steady current that the file lacks.")
    ] = None,
    out: Annotated[
        Path | None, Option(metavar="DIR", help="Save a table, a figure and an HTML report.")
    ] = None,
    params: Annotated[Path | None, Option(help="JSON file of values in place of the cell's.")] = None,
    free: Annotated[
        str | None,
        Option(metavar="a,b", help="The cell's parameters to fit too. [default: shift, for an exact cell]"),
    ] = None,
    samples: Annotated[int | None, Option(help="For the statistics. [default: to suit the model]")] = None,
    sweep: Annotated[int | None, Option(metavar="N", help="[default: the one with most spikes]")] = None,
) -> None:
    """Estimate a known cell's synaptic input from one recording, through its spikes.

    \b
    Example:
      mljax inputs report/ scratching.abf --reversal 0,-80 --out inputs
    """
    reversals, span = arg.parse_numbers(reversal, "--reversal"), arg.parse_window(given["window"])
    how, folder = arg.reading_options(given), OutputFolder(given, _FILES) if out else None
    startup.start_jax()
    import mljax

    cell, trace = cell_in(result, given), mljax.read(file, sweep=sweep, window=span, **vars(how))
    values = arg.read_params(params, cell.model if isinstance(cell, mljax.Fit) else cell)
    options = {name: given[name] for name in ("holding", "free", "measurement_noise", "samples")}
    with waiting.shown("Inputs"):
        found = mljax.inputs(cell, trace, kind, reversals, params=values, **options)
    output.present([found], given["json"])
    for note in found.notes:
        output.remark(f"Note: {note}")
    if folder:
        folder.save(found, *_contents(found))


def _contents(found: "Inputs") -> list[Content]:
    from mljax.jobs import reports
    from mljax.presentation import canvas
    from mljax.presentation.spreadsheets import columns_csv

    columns, unit = found.columns(), found.unit.replace("/", "_per_")
    heading = ",".join(name if name in ("time_ms", "V_mV") else f"{name}_{unit}" for name in columns)
    table = chain([heading + "\n"], columns_csv(columns, ["%.10g", *["%.6g"] * (len(columns) - 1)]))
    return [table, canvas.to_png(reports.figures(found)["inputs"]), reports.page_of(found)]

"""`mljax inputs`."""

from itertools import chain
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Argument, Option

from mljax import choices
from mljax.cli import arguments as arg
from mljax.cli import output, startup, waiting
from mljax.cli.folder import RESULT, OutputFolder
from mljax.cli.saved_fits import Which, cell_in
from mljax.files import Content

if TYPE_CHECKING:
    from mljax import Inputs

_FILES = ("inputs.csv", "inputs.png", "report.html")


def inputs(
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
    which: Which = None,
    temperature: arg.Temperature = None,
    params: Annotated[Path | None, Option(help="JSON file of values in place of the cell's.")] = None,
    free: Annotated[
        str | None,
        Option(metavar="a,b", help="The cell's parameters to fit too. [default: shift, for an exact cell]"),
    ] = None,
    measurement_noise: arg.KnownNoise = None,
    samples: Annotated[int | None, Option(help="For the statistics. [default: to suit the model]")] = None,
    sweep: Annotated[int | None, Option(metavar="N", help="[default: the one with most spikes]")] = None,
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
    overwrite: arg.Overwrite = False,
    json: arg.Json = False,
) -> None:
    """Estimate a known cell's synaptic input from one recording, through its spikes.

    \b
    Example:
      mljax inputs report/ scratching.abf --reversal 0,-80 --out inputs
    """
    arguments = dict(locals(), checkpoint=None)
    reversals, span, how = (
        arg.parse_numbers(reversal, "--reversal"),
        arg.parse_window(window),
        arg.reading_options(arguments),
    )
    folder = OutputFolder(arguments, _FILES) if out else None
    startup.start_jax()
    import mljax
    from mljax.results import terminal

    cell, trace = cell_in(result, which, temperature), mljax.read(file, sweep=sweep, window=span, **vars(how))
    values = arg.read_params(params, cell.model if isinstance(cell, mljax.Fit) else cell)
    with waiting.shown("Inputs"):
        found = mljax.inputs(
            cell,
            trace,
            kind,
            reversals,
            holding=holding,
            params=values,
            free=free,
            measurement_noise=measurement_noise,
            samples=samples,
        )
    if json:
        output.print_json(found.to_dict())
    else:
        output.show(terminal.show_inputs(found, with_remarks=False))
    for note in found.notes:
        output.remark(f"Note: {note}")
    if folder:
        folder.save(_files(found))
        output.remark(f"Saved {', '.join([RESULT, *_FILES])} in {out}.")


def _files(found: "Inputs") -> dict[str, Content]:
    from mljax.report import canvas, input_figures, page
    from mljax.report.spreadsheets import columns_csv
    from mljax.results.storage import encoded

    columns, figures = found.columns(), input_figures.draw(found)
    unit = found.unit.replace("/", "_per_")
    heading = ",".join(name if name in ("time_ms", "V_mV") else f"{name}_{unit}" for name in columns)
    table = chain([heading + "\n"], columns_csv(columns, ["%.10g", *["%.6g"] * (len(columns) - 1)]))
    report = page.render("inputs.html", [page.section(found, figures)])
    return {
        **dict(zip(_FILES, (table, canvas.to_png(figures["inputs"]), report), strict=True)),
        RESULT: encoded(found),
    }

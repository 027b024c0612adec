"""`mljax compare` and `mljax stimulus`."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Argument, Option

from mljax import checks
from mljax.cli import arguments as arg
from mljax.cli import output, startup, waiting
from mljax.cli import shared_options as shared
from mljax.cli.folder import OutputFolder
from mljax.cli.saved_fits import chosen, saved_fits
from mljax.errors import OptionError
from mljax.files import Content

if TYPE_CHECKING:
    from mljax import Comparison, Trace


def _recording(path: Path, given: arg.Arguments) -> list["Trace"]:
    from mljax.cli.sources import sweeps_in

    sweeps, span = arg.parse_sweeps(given["sweep"] or "all"), arg.parse_window(given["window"])
    return [trace for own in sweeps_in([path], arg.reading_options(given), sweeps, span) for trace in own]


def _contents(found: "Comparison") -> list[Content]:
    from mljax.jobs import reports
    from mljax.presentation.spreadsheets import table_csv, to_csv

    unit = found.unit.replace("/", "_per_")
    headings = "time_ms", "V_mV", f"current_{unit}", f"sd_{unit}"
    rows = (
        {"clamp": one["clamp"], "sweep": k if one["sweep"] is None else one["sweep"]}
        | {heading: float(f"{x:.7g}") for heading, x in zip(headings, values, strict=True)}
        for k, one in enumerate(found.sweeps)
        for values in zip(one["time"], one["voltage"], one["current"], one["sd"], strict=True)
    )
    return [table_csv(found.columns()), to_csv(rows), reports.page_of(found)]


@shared.command(
    *shared.OUTPUT,
    shared.TEMPERATURE,
    shared.SWEEPS,
    *shared.READING,
    shared.CLAMP,
    shared.SUBTRACTED,
    shared.SEED,
    shared.MEMORY,
)
def compare(
    given: arg.Arguments,
    before: Annotated[Path, Argument(help="A cell's recording, or a folder of its files.")],
    after: Annotated[Path, Argument(help="The same cell under the drug.")],
    washout: Annotated[Path | None, Option(metavar="FILE", help="The same cell after the washout.")] = None,
    model: Annotated[str | None, Option(metavar="NAME|FILE", help="The neuron. [default: adaptive]")] = None,
    out: Annotated[
        Path | None, Option(metavar="DIR", help="Save tables, the result and an HTML report.")
    ] = None,
    check: Annotated[int, Option(metavar="N", help="Simulate each block N times in the fitted cell.")] = 0,
    check_factor: Annotated[float, Option(help="What those blocks leave of a conductance.")] = 0.5,
    params: Annotated[Path | None, Option(help="JSON file of values to hold.")] = None,
    free: Annotated[str | None, Option(metavar="a,b", help="Shared parameters to estimate.")] = None,
) -> None:
    """Name the current that changed between two recordings of one cell, and say by how much.

    \b
    Example:
      mljax compare control.abf drug.abf --washout wash.abf --out drug
    """
    if given["subtracted"] and not model:
        raise OptionError("A subtracted current needs its channel as the --model.")
    folder = OutputFolder(given, ("candidates.csv", "sensitive.csv", "report.html")) if out else None
    startup.start_jax()
    import mljax

    neuron = mljax.neuron(model or "adaptive", temperature=given["temperature"])
    first, second, third = (path and _recording(path, given) for path in (before, after, washout))
    options = {name: given[name] for name in ("subtracted", "settling", "check", "check_factor", "seed")}
    options |= {"params": arg.read_params(params, neuron), "free": free and checks.names_in(free)}
    with waiting.shown("Checks") as progress:
        found = mljax.compare(
            first,
            second,
            washout=third,
            model=neuron,
            memory_mib=given["memory"],
            progress=progress,
            **options,
        )
    output.present([found], given["json"])
    for note in found.notes:
        output.remark(f"Note: {note}")
    if folder:
        folder.save(found, *_contents(found))


@shared.command(*shared.OUTPUT, shared.WHICH_FIT, shared.SEED, shared.MEMORY)
def stimulus(
    given: arg.Arguments,
    result: Annotated[Path, Argument(help="What `mljax fit --out` or `mljax compare --out` saved.")],
    out: Annotated[
        Path, Option(metavar="DIR", help="Save the current as ATF and CSV, with a figure.")
    ] = Path("stimulus"),
    conductances: Annotated[
        str | None, Option(metavar="a,b", help="Names or kinds. [default: those in doubt]")
    ] = None,
    duration: Annotated[float, Option(metavar="MS", help="Of the current.")] = 3000.0,
    current: Annotated[
        str | None, Option(metavar="LOW:HIGH", help="Its limits in pA. [default: as recorded]")
    ] = None,
    voltage: Annotated[
        str, Option(metavar="LOW:HIGH", help="The lowest safe mV, and the highest for 50 ms.")
    ] = "-110:-20",
    candidates: Annotated[int, Option(help="Currents that are judged side by side.")] = 32,
    rounds: Annotated[int, Option(help="In which new ones are bred from the best.")] = 12,
    draws: Annotated[int, Option(help="From the posterior, for each candidate.")] = 2,
) -> None:
    """Design the current to record next, which would best settle what a fit or a comparison leaves open.

    \b
    Example:
      mljax stimulus drug/ --duration 4000 --current=-200:400 --out next
    """
    limits: arg.Arguments = {
        name: given[name] and arg.parse_range(given[name], f"--{name}") for name in ("current", "voltage")
    }
    folder = OutputFolder(given, ("stimulus.atf", "stimulus.csv", "stimulus.png"))
    startup.start_jax()
    import mljax
    from mljax.jobs.stimulus.stimulus_result import as_atf, as_csv
    from mljax.presentation.canvas import to_png

    if not isinstance(saved := mljax.load(result), mljax.Comparison):
        fits = saved_fits(result)
        saved = fits[chosen(fits, given["fit"])]
    options = {
        name: given[name] for name in ("conductances", "duration", "candidates", "rounds", "draws", "seed")
    }
    with waiting.shown("Rounds") as progress:
        found = mljax.stimulus(saved, memory_mib=given["memory"], progress=progress, **limits, **options)
    output.present([found], given["json"])
    for note in found.notes:
        output.remark(f"Note: {note}")
    folder.save(found, as_atf(found), as_csv(found), to_png(mljax.figures(found)["stimulus"]))

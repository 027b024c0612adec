"""`mljax fit`."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Argument, Exit, Option

from mljax import checks, choices
from mljax.cli import arguments as arg
from mljax.cli import cluster, output, startup, waiting
from mljax.cli.folder import RESULT, OutputFolder
from mljax.files import Content

if TYPE_CHECKING:
    from mljax import Fit, Profile
    from mljax.results.fields import InputFault

_FILES = ("fits.csv", "report.html")
_FULL_TABLES = 4


def fit(
    files: Annotated[list[Path], Argument(help="Recordings, or folders of them.")],
    model: arg.Model = None,
    temperature: arg.Temperature = None,
    measurement_noise: arg.Noise = None,
    out: Annotated[
        Path | None, Option(metavar="DIR", help="Save a table, the results and an HTML report.")
    ] = None,
    sweep: arg.Sweep = None,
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
    pool: Annotated[bool, Option("--pool", help="Fit one model to all sweeps and files given.")] = False,
    match_firing: arg.MatchFiring = None,
    params: arg.HeldValues = None,
    free: arg.Free = None,
    bound: arg.Bound = None,
    prior: arg.Prior = None,
    population: Annotated[
        Path | None, Option(metavar="RESULT", help="What `mljax population --out` saved, as the prior.")
    ] = None,
    group: Annotated[
        list[str] | None, Option(metavar="COLUMN=GROUP", help="The cell's group in that population.")
    ] = None,
    u0: arg.U0 = None,
    preset: arg.Preset = None,
    method: Annotated[choices.Method | None, Option(help="[default: the model's, or direct]")] = None,
    scheme: arg.Scheme = None,
    substeps: arg.Substeps = None,
    innovations: arg.Innovations = None,
    bootstrap: arg.Bootstrap = None,
    profile: Annotated[
        str | None, Option(metavar="a,b|all", help="Profile likelihoods, plotted in the report.")
    ] = None,
    start: arg.Start = None,
    starts: arg.Starts = None,
    proposal: arg.Proposal = None,
    particles: arg.Particles = None,
    resampler: arg.Resampler = None,
    resample_every: arg.ResampleEvery = None,
    iterations: arg.Iterations = None,
    burn_in: arg.BurnIn = None,
    gain_exponent: arg.GainExponent = None,
    phi_step: arg.PhiStep = None,
    seed: arg.Seed = 0,
    memory: arg.Memory = None,
    checkpoint: arg.Checkpoint = None,
    distributed: arg.Distributed = False,
    overwrite: arg.Overwrite = False,
    json: arg.Json = False,
) -> None:
    """Estimate the parameters from recordings, and check each fitted model.

    Unless told otherwise it picks the sweep with most spikes, a window in which the cell fires and
    a sampling rate, and says what it chose. With --pool it takes every sweep, whole.

    With --method tracking, the default for adaptive, each file is one cell. It fits a few sweeps, or
    those of --sweep, and says how well it predicts the others.

    \b
    Examples:
      mljax fit cell.abf --model adaptive --out report
      mljax fit cell.abf --sweep 9 --window 150:645
      mljax fit folder/ --model adaptive --out report
    """
    arguments = dict(locals())
    sweeps, span = arg.parse_sweeps(sweep), arg.parse_window(window)
    folder = OutputFolder(arguments, _FILES) if out else None
    startup.start_jax()
    with cluster.shared_work(distributed) as reports:
        import mljax
        from mljax.api import inspecting
        from mljax.cli.collecting import Collector
        from mljax.workflows.fit_job import fit_problems

        checks.memory_budget(memory)
        request = arg.fit_request(arguments)
        profiled = request.free if profile == "all" else checks.names_in(profile)
        profiled = [checks.known_name(name, request.free, "free parameter") for name in profiled]
        if profiled:
            inspecting.require_profiles(request.method.settings(request.given))
        inputs = Collector(request, arg.reading_options(arguments))
        if request.method.for_whole_cells:
            inputs.collect_cells(files, sweeps, span, pool)
        else:
            span = arg.parse_window(window or (None if pool or preset or u0 else "auto"))
            inputs.collect(files, sweeps or ("all" if pool else None), span, pool)
        chunks = checkpoint or (folder.checkpoints if folder else None)
        with waiting.shown("Fits", quiet=not reports) as progress:
            fits = fit_problems(inputs.problems, request, memory, chunks, progress)
    if reports:
        with waiting.shown("Fits", quiet=not profiled):
            profiles = [
                mljax.profile(one, profiled) if profiled and one.status == "ok" else [] for one in fits
            ]
        _print(fits, profiles, inputs.errors, json)
        if folder and fits:
            with waiting.shown("Fits"):
                folder.save(_files(fits, profiles, inputs.errors))
            output.remark(f"Saved {', '.join([RESULT, *_FILES])} in {out}.")
    raise Exit(int(bool(inputs.errors)))


def _print(
    fits: list["Fit"], profiles: list[list["Profile"]], errors: list["InputFault"], json: bool
) -> None:
    from mljax.results import tables, terminal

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
                tables.fit_method(one),
                *remarks,
                *([one.prediction.verdict] if one.prediction else []),
            ]
        else:
            output.show(terminal.show_fit(one, with_remarks=False))
            for name, ends in profiled.items():
                print(f"95% profile interval of {name}: {' to '.join(map(tables.number, ends))}")
        for remark in remarks:
            output.remark(f"{tables.fit_title(one)}: {remark}" if len(fits) > 1 else remark)
    if len(fits) > _FULL_TABLES and not json:
        output.show(terminal.render(tables.overview_rows(fits)))
        output.remark("All estimates, notes and warnings are in the output of --out DIR or --json.")
    if len(fits) + len(errors) > 1:
        output.remark(f"{len(fits)} result(s), {len(errors)} error(s).")


def _files(
    fits: list["Fit"], profiles: list[list["Profile"]], errors: list["InputFault"]
) -> dict[str, Content]:
    from mljax.api.inspecting import report_page
    from mljax.report.spreadsheets import fits_csv
    from mljax.results.storage import encoded

    page = report_page(fits, errors, profiles)
    return {"report.html": page, "fits.csv": fits_csv(fits, errors), RESULT: encoded(fits)}

"""`mljax study`."""

import math
import sys
from collections.abc import Iterator
from itertools import product
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Option

from mljax import choices, limits
from mljax.cli import arguments as arg
from mljax.cli import cluster, output, startup, waiting
from mljax.cli.folder import RESULT, OutputFolder
from mljax.files import Content

if TYPE_CHECKING:
    from mljax import Study


def study(
    replicates: Annotated[int, Option(help="For each design.")] = 100,
    params: Annotated[
        list[Path] | None, Option(help="JSON file of true parameters; may be repeated.")
    ] = None,
    duration: Annotated[
        str | None, Option(metavar="MS,...", help="Length of each trace. [default: the model's]")
    ] = None,
    dt: Annotated[str | None, Option(metavar="MS,...", help="Sampling step. [default: the model's]")] = None,
    held: Annotated[Path | None, Option(help="JSON file of values to hold in place of the truth.")] = None,
    model: arg.Model = None,
    temperature: arg.Temperature = None,
    measurement_noise: arg.Noise = None,
    out: Annotated[Path | None, Option(metavar="DIR", help="Save the estimates and a box plot.")] = None,
    preset: arg.Preset = None,
    method: Annotated[
        choices.StudyMethod | None,
        Option(help="complete also observes U. [default: saem; direct with measurement noise]"),
    ] = None,
    scheme: arg.Scheme = None,
    substeps: arg.Substeps = None,
    free: arg.Free = None,
    bound: arg.Bound = None,
    prior: arg.Prior = None,
    u0: arg.U0 = None,
    bootstrap: arg.Bootstrap = None,
    match_firing: Annotated[
        bool, Option("--match-firing", help="Move each estimate to a model that fires alike.")
    ] = False,
    starts: arg.Starts = None,
    proposal: arg.Proposal = None,
    particles: arg.Particles = None,
    resampler: arg.Resampler = None,
    resample_every: arg.ResampleEvery = None,
    iterations: arg.Iterations = None,
    burn_in: arg.BurnIn = None,
    gain_exponent: arg.GainExponent = None,
    phi_step: arg.PhiStep = None,
    iterates: Annotated[bool, Option("--iterates", help="Keep SAEM's iterates in result.json.")] = False,
    seed: arg.Seed = 0,
    memory: arg.Memory = None,
    checkpoint: arg.Checkpoint = None,
    distributed: arg.Distributed = False,
    overwrite: arg.Overwrite = False,
    json: arg.Json = False,
) -> None:
    """Simulate and fit many traces; by default, the paper's study.

    Several values of --params, --duration or --dt make a grid of designs, run as one batch.

    \b
    Example:
      mljax study --replicates 1000 --duration 200,800 --out run
    """
    arguments = dict(locals())
    durations, steps = arg.parse_numbers(duration, "--duration"), arg.parse_numbers(dt, "--dt")
    count = math.prod(len(axis or [None]) for axis in (params, durations, steps))
    limits.require_within(count, limits.DESIGNS, "designs", "Split the grid")
    pictures = [f"estimates-{k}.png" for k in range(count)] if count > 1 else ["estimates.png"]
    folder = OutputFolder(arguments, ["estimates.csv", *pictures]) if out else None
    startup.start_jax()
    with (
        cluster.shared_work(distributed) as reports,
        waiting.shown("Replicates", quiet=not reports) as progress,
    ):
        import mljax

        neuron = mljax.neuron(model, temperature=temperature)
        durations, steps = durations or [neuron.protocol.duration], steps or [neuron.protocol.dt]
        truths = [arg.read_params(path, neuron) for path in params] if params else [{}]
        studies = mljax.study(
            [mljax.Design(*values) for values in product(truths, durations, steps)],
            replicates=replicates,
            held=arg.read_params(held, neuron),
            iterates=iterates,
            match_firing=match_firing,
            seed=seed,
            memory_mib=memory,
            checkpoint=checkpoint or (folder.checkpoints if folder else None),
            progress=progress,
            **arg.estimator_options(arguments, neuron),
        )
    if not reports:
        return
    try:
        if folder:
            folder.save(_files(studies, pictures))
            output.remark(f"Saved the estimates and their box plot in {out}.")
    finally:
        _print(studies, json)


def _files(studies: list["Study"], pictures: list[str]) -> dict[str, Content]:
    import mljax
    from mljax.report.canvas import to_png
    from mljax.report.spreadsheets import studies_csv
    from mljax.results.storage import encoded

    drawn = (to_png(mljax.figures(one)["estimates"]) for one in studies)
    files: dict[str, Content] = dict(zip(pictures, drawn, strict=True))
    result = encoded(studies if len(studies) > 1 else studies[0])
    return files | {"estimates.csv": studies_csv(studies), RESULT: result}


def _print(studies: list["Study"], json: bool) -> None:
    from mljax.results import terminal

    if not json:
        for one in studies:
            output.show(terminal.show_study(one))
        return
    grid = len(studies) > 1
    sys.stdout.write('{"studies": [' * grid)
    for k, one in enumerate(studies):
        sys.stdout.write(", " * (k > 0))
        sys.stdout.writelines(_json_pieces(one))
    print("]}" * grid)


def _json_pieces(study: "Study") -> Iterator[str]:
    """`study.to_dict()`, without ever holding all of it."""
    import orjson

    from mljax.results import large_arrays, replicates

    yield orjson.dumps(replicates.outline(study)).decode()[:-1] + ',"replicates":'
    blocks = (
        replicates.replicate_records(study, rows) for rows in large_arrays.blocks(len(study.status), 50)
    )
    yield from large_arrays.json_list(orjson.dumps(block).decode() for block in blocks)
    yield "}"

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
from mljax.cli import output
from mljax.cli import shared_options as shared
from mljax.cli.long_job import long_job
from mljax.errors import OptionError

if TYPE_CHECKING:
    from mljax import Study


@shared.command(
    *shared.LONG_JOB,
    *shared.ESTIMATING,
    shared.HELD,
    shared.PAPER,
    shared.SAEM,
    shared.PARTICLES,
    shared.COMMAND,
    shared.CURRENT_NOISE,
    shared.SUBTRACTED,
)
def study(
    given: arg.Arguments,
    replicates: Annotated[int, Option(help="For each design.")] = 100,
    params: Annotated[
        list[Path] | None, Option(help="JSON file of true parameters; may be repeated.")
    ] = None,
    duration: Annotated[
        str | None, Option(metavar="MS,...", help="Length of each trace. [default: the model's]")
    ] = None,
    dt: Annotated[str | None, Option(metavar="MS,...", help="Sampling step. [default: the model's]")] = None,
    out: Annotated[Path | None, Option(metavar="DIR", help="Save the estimates and a box plot.")] = None,
    method: Annotated[
        choices.StudyMethod | None,
        Option(help="complete observes U too. [default: saem; direct with measurement noise]"),
    ] = None,
    match_firing: Annotated[
        bool, Option("--match-firing", help="Move each estimate to a model that fires alike.")
    ] = False,
    iterates: Annotated[bool, Option("--iterates", help="Keep SAEM's iterates in result.json.")] = False,
    noise_ms: Annotated[float, Option(help="With --command: the time constant of the noise.")] = 0.0,
) -> None:
    """Simulate and fit many traces; by default, the paper's study.

    Several values of --params, --duration or --dt make a grid of designs, run as one batch.

    \b
    Example:
      mljax study --replicates 1000 --duration 200,800 --out run
    """
    durations, steps = arg.parse_numbers(duration, "--duration"), arg.parse_numbers(dt, "--dt")
    count = math.prod(len(axis or [None]) for axis in (params, durations, steps))
    limits.require_within(count, limits.DESIGNS, "designs", "Split the grid")
    pictures = [f"estimates-{k}.png" for k in range(count)] if count > 1 else ["estimates.png"]
    with long_job(given, "Replicates", ["estimates.csv", *pictures]) as job:
        import mljax
        from mljax.jobs.study.study_result import studies_csv

        clamp = _clamp(given)
        neuron = arg.neuron_in(
            {**given, "model": given["model"] or (choices.USUAL_MODEL["voltage"] if clamp else None)}
        )
        durations, steps = durations or [neuron.protocol.duration], steps or [neuron.protocol.dt]
        truths = [arg.read_params(path, neuron) for path in params] if params else [{}]
        studies = mljax.study(
            [mljax.Design(*values, **clamp) for values in product(truths, durations, steps)],
            replicates=replicates,
            held=arg.read_params(given["held"], neuron),
            iterates=iterates,
            match_firing=match_firing,
            seed=given["seed"],
            **job.keywords,
            **arg.estimator_options(given, neuron),
        )
    if not job.reports:
        return
    try:
        if job.folder:
            from mljax.jobs.study.study_figures import box_plots
            from mljax.presentation.canvas import to_png

            drawn = (to_png(box_plots(one)) for one in studies)
            job.folder.save(studies if len(studies) > 1 else studies[0], studies_csv(studies), *drawn)
    finally:
        _print(studies, given["json"])


def _clamp(given: arg.Arguments) -> arg.Arguments:
    """The fields of a `Design` in voltage clamp."""
    from mljax.recordings.reading import read_commands

    fields = {"noise_pA": given["noise_pa"], "noise_ms": given["noise_ms"], "access_MOhm": given["access"]}
    fields = {name: value for name, value in fields.items() if value}
    if given["command"] is None:
        if fields:
            raise OptionError(
                "--noise-pa, --noise-ms and --access are a voltage clamp's. Give its --command."
            )
        return {}
    if given["duration"] or given["dt"]:
        raise OptionError("The command sets the duration and the time step. Leave out --duration and --dt.")
    return fields | {"command": read_commands(given["command"], None)}


def _print(studies: list["Study"], json: bool) -> None:
    if not json:
        return output.present(studies, json)
    grid = len(studies) > 1
    sys.stdout.write('{"studies": [' * grid)
    for k, one in enumerate(studies):
        sys.stdout.write(", " * (k > 0))
        sys.stdout.writelines(_json_pieces(one))
    print("]}" * grid)


def _json_pieces(study: "Study") -> Iterator[str]:
    """`study.to_dict()`, without ever holding all of it."""
    import orjson

    from mljax.jobs.study import study_result
    from mljax.presentation import large_arrays

    yield orjson.dumps(study_result.outline(study)).decode()[:-1] + ',"replicates":'
    blocks = (
        study_result.replicate_records(study, rows) for rows in large_arrays.blocks(len(study.status), 50)
    )
    yield from large_arrays.json_list(orjson.dumps(block).decode() for block in blocks)
    yield "}"

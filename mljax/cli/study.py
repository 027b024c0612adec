"""`mljax study`."""

from itertools import product
from pathlib import Path
from typing import Annotated, Any

from typer import Option

from mljax import choices
from mljax.cli import arguments as arg
from mljax.cli import output, runtime
from mljax.files import write_atomically

_FILES = ("result.json", "estimates.csv", "estimates.png")


def study(
    replicates: Annotated[int, Option(help="For each design.")] = 100,
    params: Annotated[
        list[Path] | None, Option(help="JSON file of true parameters; may be repeated.")
    ] = None,
    duration: Annotated[str, Option(metavar="MS,...", help="Length of each trace.")] = "200",
    dt: Annotated[str, Option(metavar="MS,...", help="Sampling step.")] = "0.1",
    held: Annotated[Path | None, Option(help="JSON file of values to hold in place of the truth.")] = None,
    out: Annotated[Path | None, Option(metavar="DIR", help="Save the estimates and a box plot.")] = None,
    preset: arg.Preset = None,
    method: Annotated[
        choices.StudyMethod | None, Option(help="complete also observes U. [default: saem]")
    ] = None,
    scheme: arg.Scheme = None,
    free: arg.Free = None,
    bound: arg.Bound = None,
    u0: arg.U0 = None,
    bootstrap: arg.Bootstrap = None,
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
    """
    arguments = dict(locals())
    durations, steps = arg.parse_numbers(duration, "--duration"), arg.parse_numbers(dt, "--dt")
    output.claim_folder(out, _FILES, overwrite)
    reports = runtime.start_jax(distributed=distributed)
    import mljax
    from mljax.report import tables

    truths = [arg.read_params(path) for path in params] if params else [{}]
    designs = [mljax.Design(*values) for values in product(truths, durations, steps)]
    with output.checkpoint_folder(out, checkpoint, owner=reports) as folder:
        with output.progress_bar("Replicates") as progress:
            studies = mljax.study(
                designs,
                replicates=replicates,
                held=arg.read_params(held),
                iterates=iterates,
                seed=seed,
                memory_mib=memory,
                checkpoint=folder,
                progress=progress if reports else None,
                **arg.estimator_options(arguments),
            )
        if not reports:
            return
        documents = [one.to_dict() for one in studies]
        if out:
            _save(studies, documents, out, overwrite)
    if json:
        output.print_json(documents[0] if len(documents) == 1 else {"studies": documents})
    else:
        for document in documents:
            output.show(tables.show_study(document))


def _save(studies: list[Any], documents: list[dict[str, Any]], out: Path, overwrite: bool) -> None:
    import mljax
    from mljax.report.canvas import to_png
    from mljax.report.spreadsheets import studies_csv

    for k, one in enumerate(studies):
        picture = to_png(mljax.figures(one)["estimates"])
        write_atomically(
            out / (f"estimates-{k}.png" if len(studies) > 1 else "estimates.png"),
            picture,
            overwrite=overwrite,
        )
    write_atomically(out / "estimates.csv", studies_csv(documents), overwrite=overwrite)
    mljax.save(studies if len(studies) > 1 else studies[0], out / "result.json", overwrite=overwrite)
    output.remark(f"Saved the estimates and their box plot in {out}.")

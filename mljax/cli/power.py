"""`mljax power`."""

from itertools import product
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, cast

from typer import Option

from mljax import choices, limits
from mljax.cli import arguments as arg
from mljax.cli import cluster, output, startup, waiting
from mljax.cli.folder import RESULT, OutputFolder
from mljax.errors import OptionError

if TYPE_CHECKING:
    from mljax import Design, Experiment

_TABLE = "experiments.csv"
_AMOUNTS = ("effect", "spread", "animal_spread", "recording_spread", "effect_spread")

Amounts = list[str] | None


def power(
    animals: Annotated[str, Option(metavar="N,...", help="In both groups together.")] = "8",
    cells: Annotated[str, Option(metavar="N,...", help="From each animal.")] = "5",
    effect: Annotated[Amounts, Option(metavar="NAME=X,...", help="What the treatment adds.")] = None,
    spread: Annotated[Amounts, Option(metavar="NAME=SD,...", help="Between one animal's cells.")] = None,
    animal_spread: Annotated[Amounts, Option(metavar="NAME=SD,...", help="Between animals.")] = None,
    treated: Annotated[
        choices.Treated, Option(help="Every second animal or cell; or each cell, after a first recording.")
    ] = "animals",
    recording_spread: Annotated[
        Amounts, Option(metavar="NAME=SD,...", help="Between the paired recordings of a cell.")
    ] = None,
    effect_spread: Annotated[
        Amounts, Option(metavar="NAME=SD,...", help="Of the effect, between animals.")
    ] = None,
    replicates: Annotated[int, Option(help="Simulated experiments of each size.")] = 200,
    params: Annotated[Path | None, Option(help="JSON file of the typical control cell's values.")] = None,
    duration: Annotated[
        float | None, Option(metavar="MS", help="Of each trace. [default: the model's]")
    ] = None,
    dt: Annotated[float | None, Option(metavar="MS", help="Sampling step. [default: the model's]")] = None,
    model: arg.Model = None,
    temperature: arg.Temperature = None,
    measurement_noise: arg.Noise = None,
    out: Annotated[Path | None, Option(metavar="DIR", help="Save each experiment's estimates.")] = None,
    vary: Annotated[
        str | None, Option(metavar="a,b", help="Parameters to test. [default: those with a spread or effect]")
    ] = None,
    held: Annotated[Path | None, Option(help="JSON file of values to hold in place of the truth.")] = None,
    free: arg.Free = None,
    bound: arg.Bound = None,
    prior: arg.Prior = None,
    u0: arg.U0 = None,
    method: Annotated[choices.JointMethod | None, Option(help="[default: direct]")] = None,
    scheme: arg.Scheme = None,
    substeps: arg.Substeps = None,
    starts: arg.Starts = None,
    seed: arg.Seed = 0,
    memory: arg.Memory = None,
    checkpoint: arg.Checkpoint = None,
    distributed: arg.Distributed = False,
    overwrite: arg.Overwrite = False,
    json: arg.Json = False,
) -> None:
    """Simulate an experiment many times, and count how often it finds the effect.

    Effects and spreads are those of the logarithm for a positive parameter, so 0.1 is about 10%.
    Several values of --animals or --cells make a grid.

    \b
    Example:
      mljax power --animals 6,8 --effect g_K=0.3 --spread g_K=0.1 --animal-spread g_K=0.08
    """
    arguments = dict(locals())
    folder = OutputFolder(arguments, [_TABLE]) if out else None
    startup.start_jax()
    with (
        cluster.shared_work(distributed) as reports,
        waiting.shown("Experiments", quiet=not reports) as progress,
    ):
        import mljax

        neuron = mljax.neuron(model, temperature=temperature)
        design = mljax.Design(
            arg.read_params(params, neuron),
            neuron.protocol.duration if duration is None else duration,
            neuron.protocol.dt if dt is None else dt,
        )
        results = mljax.power(
            _experiments(arguments, design),
            replicates=replicates,
            vary=vary,
            held=arg.read_params(held, neuron),
            seed=seed,
            memory_mib=memory,
            checkpoint=checkpoint or (folder.checkpoints if folder else None),
            progress=progress,
            **arg.estimator_options(arguments, neuron),
        )
    if not reports:
        return
    from mljax.report.spreadsheets import experiments_csv
    from mljax.results import storage, terminal

    if json:
        documents = [one.to_dict() for one in results]
        output.print_json(documents[0] if len(results) == 1 else {"powers": documents})
    for one in results * (not json):
        output.show(terminal.show_power(one))
    if folder:
        saved = storage.encoded(results[0] if len(results) == 1 else results)
        folder.save({_TABLE: experiments_csv(results), RESULT: saved})
        output.remark(f"Saved {RESULT} and {_TABLE} in {out}.")


def _counts(text: str, option: str) -> list[int]:
    counts = arg.parse_numbers(text, option)
    if not all(count.is_integer() for count in counts):
        raise OptionError(f"{option} takes whole numbers, not {text!r}.")
    return list(map(int, counts))


def _experiments(arguments: arg.Arguments, design: "Design") -> list["Experiment"]:
    from mljax import Experiment

    animals, cells = (_counts(arguments[name], f"--{name}") for name in ("animals", "cells"))
    limits.require_within(len(animals) * len(cells), limits.DESIGNS, "designs", "Split the grid")
    # `power` refuses what is no number.
    amounts = {
        name: cast(
            dict[str, float], arg.parse_settings(arguments[name], f"--{name.replace('_', '-')}", "g_K=0.1")
        )
        for name in _AMOUNTS
    }
    return [
        Experiment(animals=first, cells=second, treated=arguments["treated"], design=design, **amounts)
        for first, second in product(animals, cells)
    ]

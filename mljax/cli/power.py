"""`mljax power`."""

from itertools import product
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, cast

from typer import Option

from mljax import choices, limits
from mljax.cli import arguments as arg
from mljax.cli import output
from mljax.cli import shared_options as shared
from mljax.cli.long_job import long_job
from mljax.errors import OptionError

if TYPE_CHECKING:
    from mljax import Design, Experiment

_AMOUNTS = ("effect", "spread", "animal_spread", "recording_spread", "effect_spread")

Amounts = list[str] | None


@shared.command(*shared.LONG_JOB, *shared.ESTIMATING, shared.HELD)
def power(
    given: arg.Arguments,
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
    out: Annotated[Path | None, Option(metavar="DIR", help="Save each experiment's estimates.")] = None,
    vary: Annotated[
        str | None, Option(metavar="a,b", help="Parameters to test. [default: those with a spread or effect]")
    ] = None,
    method: Annotated[choices.JointMethod | None, Option(help="[default: direct]")] = None,
) -> None:
    """Simulate an experiment many times, and count how often it finds the effect.

    Effects and spreads are those of the logarithm for a positive parameter, so 0.1 is about 10%.
    Several values of --animals or --cells make a grid.

    \b
    Example:
      mljax power --animals 6,8 --effect g_K=0.3 --spread g_K=0.1 --animal-spread g_K=0.08
    """
    with long_job(given, "Experiments", ["experiments.csv"]) as job:
        import mljax
        from mljax.presentation.spreadsheets import rows_of, to_csv

        neuron = arg.neuron_in(given)
        design = mljax.Design(
            arg.read_params(params, neuron),
            neuron.protocol.duration if duration is None else duration,
            neuron.protocol.dt if dt is None else dt,
        )
        results = mljax.power(
            _experiments(given, design),
            replicates=replicates,
            vary=vary,
            held=arg.read_params(given["held"], neuron),
            seed=given["seed"],
            **job.keywords,
            **arg.estimator_options(given, neuron),
        )
    if job.reports:
        output.present(results, given["json"], "powers")
    if job.reports and job.folder:
        table = to_csv(
            {"animals": one.design["animals"], "cells": one.design["cells"]} | row
            for one in results
            for row in rows_of(one.columns())
        )
        job.folder.save(results[0] if len(results) == 1 else results, table)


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

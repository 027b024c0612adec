"""The command line: argument parsing and printing. Commands import JAX only once they run."""

import sys
import warnings
from typing import Annotated

import typer

from mljax.cli import filter, fit, help, info, inputs, model, population, power, predict, simulate, study
from mljax.errors import InputError, OptionError
from mljax.version import __version__

app = typer.Typer(
    add_completion=False, no_args_is_help=True, pretty_exceptions_enable=False, rich_markup_mode=None
)
app.command(cls=help.grouped(help.FIT))(fit.fit)
app.command()(predict.predict)
app.command()(predict.export)
app.command()(inputs.inputs)
app.command(cls=help.grouped(help.POPULATION))(population.population)
app.command(cls=help.grouped(help.STUDY))(study.study)
app.command(cls=help.grouped(help.POWER))(power.power)
app.command()(info.info)
app.command()(filter.filter)
app.command()(simulate.simulate)
app.command()(model.model)


def _show_version(asked: bool) -> None:
    if asked:
        print(f"mljax {__version__}")
        raise typer.Exit


@app.callback()
def _root(
    version: Annotated[
        bool, typer.Option("--version", callback=_show_version, help="Print the version.")
    ] = False,
) -> None:
    """Fit a stochastic conductance-based neuron to a membrane potential.

    Units are ms and mV; indices start at 0.
    """


def main(arguments: list[str] | None = None) -> None:
    """Exits 0 if every input gave a result, 1 if one could not be used, and 2 on a wrong call."""
    from mljax.cli.output import complain, remark

    try:
        with warnings.catch_warnings():
            warnings.showwarning = lambda message, *_, **__: remark(f"Warning: {message}")
            app(arguments, prog_name="mljax")
    except (InputError, OptionError) as error:
        complain(str(error))
        sys.exit(2 if isinstance(error, OptionError) else 1)
    except OSError as error:
        complain(
            f"{error.filename or 'Output'}: {error.strerror or error}. Check the path, "
            "its permissions and the free space."
        )
        sys.exit(1)

"""The command line: argument parsing and printing. Commands import JAX only once they run."""

import sys
import warnings
from typing import Annotated

import typer

# Each adds its command.
from mljax.cli import (  # noqa: F401
    compare,
    filter,
    fit,
    info,
    inputs,
    model,
    population,
    posterior,
    power,
    predict,
    simulate,
    study,
)
from mljax.cli.shared_options import app
from mljax.errors import InputError, OptionError
from mljax.version import __version__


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

"""`mljax model`."""

from pathlib import Path
from typing import Annotated

from typer import Argument

from mljax import checks
from mljax.cli import arguments as arg
from mljax.cli import output
from mljax.files import write_atomically


def model(
    name: Annotated[str, Argument(help="morris-lecar, hodgkin-huxley or adaptive.")],
    out: Annotated[Path | None, Argument(help="The TOML file to write. [default: print it]")] = None,
    overwrite: arg.Overwrite = False,
) -> None:
    """Write a built-in neuron as a model file, to change and then pass as --model."""
    from mljax.model import library

    text = library.text_of(checks.known_name(name, library.BUILT_IN, "model"))
    if out is None:
        print(text, end="")
        return
    write_atomically(out, text, overwrite=overwrite)
    output.remark(f"Wrote {out}.")

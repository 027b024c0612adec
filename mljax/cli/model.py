"""`mljax model`."""

import sys
from pathlib import Path
from typing import Annotated

from typer import Argument

from mljax.cli import arguments as arg
from mljax.cli import output
from mljax.cli import shared_options as shared
from mljax.files import write_atomically


def _as_toml(name: str, temperature: float | None) -> str:
    import tomli_w

    import mljax
    from mljax.model import library

    neuron = mljax.neuron(name, temperature=temperature)
    if name in library.BUILT_IN:
        return library.text_of(name)
    data = neuron.to_dict()
    data["parameters"] = {key: x if len(x) > 1 else x["value"] for key, x in data["parameters"].items()}
    return tomli_w.dumps({key: value for key, value in data.items() if value != {}})


@shared.command(shared.TEMPERATURE, shared.OVERWRITE)
def model(
    given: arg.Arguments,
    name: Annotated[str, Argument(help="morris-lecar, hodgkin-huxley, adaptive, or a NeuroML cell's file.")],
    out: Annotated[Path | None, Argument(help="The TOML file to write. [default: print it]")] = None,
) -> None:
    """Write a built-in or a published neuron as a model file, to change and then pass as --model."""
    text = _as_toml(name, given["temperature"])
    if out is None:
        sys.stdout.buffer.write(text.encode())  # TOML is UTF-8, whatever the locale
        return
    write_atomically(out, text, overwrite=given["overwrite"])
    output.remark(f"Wrote {out}.")

"""The fit that a command is to use, from what `mljax fit --out` saved."""

from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Argument

from mljax.cli.arguments import Arguments
from mljax.errors import InputError, OptionError

if TYPE_CHECKING:
    from mljax import Fit, Neuron, Trace


def saved_fits(result: Path) -> list["Fit"]:
    import mljax

    loaded = mljax.load(result)
    loaded = loaded.cells if isinstance(loaded, mljax.Population) else loaded
    fits = loaded if isinstance(loaded, list) else [loaded]
    if not fits or not all(isinstance(one, mljax.Fit) for one in fits):
        raise InputError(f"{result} holds no fit to a recording. Give what `mljax fit --out` saved.")
    return fits


def chosen(fits: list["Fit"], number: int | None, traces: Sequence["Trace"] = ()) -> int:
    """Among several, the fit that is named, or else the only one that was made from these `traces`."""
    from mljax.jobs.fitted.fit_tables import fit_title

    checksums = {trace.checksum for trace in traces}
    own = [k for k, one in enumerate(fits) if checksums & set(one.checksums)]
    if number is None and 1 in (len(fits), len(own)):
        return (own or [0])[0]
    if number is None or not 0 <= number < len(fits):
        whose = f", of which {len(own) or 'none'} came from {traces[0].source}" if traces else ""
        listed = "; ".join(f"{k}: {fit_title(one)}" for k, one in enumerate(fits[:8]))
        raise OptionError(f"The result holds {len(fits)} fit(s){whose}. Choose one with --fit N ({listed}).")
    return number


def is_result(path: Path) -> bool:
    """A saved result is a JSON object, whatever it is called. A model file is not."""
    if path.is_file() and path.suffix.lower() != ".json":
        with path.open("rb") as file:
            return file.read(100).lstrip().startswith(b"{")
    from mljax.model.formats.model_files import is_model_file
    from mljax.model.library import BUILT_IN

    return path.exists() or not (str(path) in BUILT_IN or is_model_file(path))


def cell_in(path: Path, given: Arguments) -> "Fit | Neuron":
    """`path` is a saved result, or a model's file or name."""
    import mljax

    if not is_result(path):
        return mljax.neuron(str(path), temperature=given["temperature"])
    if given["temperature"] is not None:
        raise OptionError("A fit keeps the temperature that it was made at. Leave out --temperature.")
    fits = saved_fits(path)
    return fits[chosen(fits, given["fit"])]


SavedFit = Annotated[Path, Argument(help="What `mljax fit --out` saved: the folder, or its result.json.")]

"""`mljax posterior`."""

from pathlib import Path
from typing import Annotated

from typer import Option

from mljax.cli import arguments as arg
from mljax.cli import output, startup, waiting
from mljax.cli import shared_options as shared
from mljax.cli.folder import OutputFolder
from mljax.cli.saved_fits import SavedFit, chosen, saved_fits


@shared.command(*shared.OUTPUT, shared.WHICH_FIT, shared.SEED, shared.MEMORY)
def posterior(
    given: arg.Arguments,
    result: SavedFit,
    draws: Annotated[int, Option(help="From all chains together.")] = 4000,
    chains: Annotated[int, Option(help="They run side by side.")] = 16,
    warm_up: Annotated[int, Option(help="Iterations in which the chains tune themselves.")] = 150,
    particles: Annotated[int, Option(help="Of the filter that corrects the draws; 0 for none.")] = 32,
    out: Annotated[
        Path | None, Option(metavar="DIR", help="Save the draws, and a figure of the first fit's.")
    ] = None,
) -> None:
    """Draw from the posterior of a saved fit. Without --fit, it takes all that the result holds.

    \b
    Example:
      mljax posterior report/ --out draws
    """
    folder = OutputFolder(given, ("draws.csv", "draws.png")) if out else None
    startup.start_jax()
    import mljax

    fits = saved_fits(result)
    fits = fits if given["fit"] is None else [fits[chosen(fits, given["fit"])]]
    options = {name: given[name] for name in ("draws", "chains", "warm_up", "particles", "seed")}
    with waiting.shown("Fits"):
        found = mljax.posterior(fits, memory_mib=given["memory"], **options)
    output.present(found, given["json"], "posteriors")
    for note in dict.fromkeys(note for one in found for note in one.notes):
        output.remark(f"Note: {note}")
    if folder:
        from mljax.presentation.canvas import to_png
        from mljax.presentation.spreadsheets import rows_of, to_csv

        table = to_csv({"fit": one.fit} | row for one in found for row in rows_of(one.columns()))
        folder.save(
            found if len(found) > 1 else found[0], table, to_png(mljax.figures(found[0])["posterior"])
        )

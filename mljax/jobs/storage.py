"""Saved results: one JSON document with a format version. Nothing is pickled."""

import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from mljax.errors import OptionError
from mljax.files import write_atomically
from mljax.jobs.compare.comparison_result import Comparison
from mljax.jobs.fitted.fit_result import Fit
from mljax.jobs.inputs.input_result import Inputs
from mljax.jobs.population.population_result import Population
from mljax.jobs.posterior.posterior_result import Posterior
from mljax.jobs.power.power_result import Power
from mljax.jobs.stimulus.stimulus_result import Stimulus
from mljax.jobs.study.study_result import Study
from mljax.presentation.tagged_json import decoded, encoded

Saved = Fit | Study | Population | Power | Inputs | Posterior | Comparison | Stimulus


def save(result: Saved | Sequence[Saved], path: str | os.PathLike[str], *, overwrite: bool = False) -> None:
    """Save results as one JSON file, with the fitted samples, settings, seed and versions.

    Args:
        result: A `Fit`, a `Study`, a `Population`, a `Power`, `Inputs`, a `Posterior`, a `Comparison`, a
            `Stimulus`, or a list of them.
        path: The file to write.
        overwrite: Whether to replace a file that exists.
    """
    if not all(isinstance(one, Saved) for one in (result if isinstance(result, list | tuple) else [result])):
        raise OptionError(
            "Only a Fit, a Study, a Population, a Power, Inputs, a Posterior, a Comparison, a Stimulus or a "
            "list of them can be saved."
        )
    write_atomically(path, encoded(result), overwrite=overwrite)


def load(path: str | os.PathLike[str]) -> Any:  # noqa: ANN401  # only the file knows which it holds
    """Read what `save` wrote, in this release or an earlier one: a result, or a list of them.

    Args:
        path: The file, or a folder that `--out` made.
    """
    return decoded(Path(path) / "result.json" if Path(path).is_dir() else Path(path))

"""The steps of a long job that are finished, kept in a folder."""

from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from mljax import provenance
from mljax.batch import checkpoints
from mljax.jobs import messages


@dataclass
class Memory:
    """Keeps each finished step in a folder, if there is one, and recalls it from there the next time."""

    folder: Path | None
    warnings: dict[str, None] = field(default_factory=dict)

    def recall(
        self, name: str, compute: Callable[[], dict[str, np.ndarray]], without_neuron: str | None = None
    ) -> dict[str, np.ndarray]:
        """`name` tells this step from any other. An earlier release may have named it `without_neuron`."""
        if self.folder is None:
            return compute()
        paths = [self.folder / f"{checkpoints.fingerprint(x, ())}.npz" for x in (name, without_neuron) if x]
        chunk, versions = checkpoints.load_first(paths), provenance.library_versions()
        if not checkpoints.agreed(np.array(chunk is not None)) or chunk is None:
            checkpoints.save_chunk(paths[0], chunk := checkpoints.Chunk(compute(), versions, 0))
        if difference := provenance.differences(chunk.versions, versions):
            self.warnings[messages.other_code("Part of this result comes", difference)] = None
        if without_neuron and not chunk.names_neuron:
            self.warnings[messages.unknown_neuron("Part of this result comes")] = None
        return chunk.arrays

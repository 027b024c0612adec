"""Finished chunks on disk, named by what was computed, so that a job resumes where it stopped."""

import hashlib
import io
import itertools
import json
import warnings
import zipfile
from collections.abc import Iterable
from pathlib import Path
from typing import NamedTuple

import jax
import numpy as np

from mljax.files import Content, write_atomically

FORMAT_VERSION = 4

# Format 1 names no code, and only this release wrote it.
_FORMAT_1_VERSIONS = {"mljax": "0.1.0"}


class Chunk(NamedTuple):
    arrays: dict[str, np.ndarray]
    versions: dict[str, str]  # of the code that computed it
    first: int | None  # the index of its first item
    names_neuron: bool = True  # if not, it may be that of another neuron with the same parameters


def fingerprint(description: str, arrays: object) -> str:
    digest = hashlib.sha256(description.encode(errors="backslashreplace"))
    for leaf in jax.tree.leaves(arrays):
        leaf = np.asarray(leaf)
        digest.update(f"{leaf.dtype}{leaf.shape}".encode() + leaf.tobytes())
    return digest.hexdigest()[:32]


def is_first_process() -> bool:
    return jax.process_index() == 0


def agreed(found: np.ndarray) -> np.ndarray:
    """A mask of the items that every process has found. They must all skip an item, or all compute it."""
    if jax.process_count() == 1:
        return found
    from jax.experimental import multihost_utils

    return np.asarray(np.all(multihost_utils.process_allgather(found), axis=0))


def keep(path: Path, content: Content) -> None:
    """A checkpoint that cannot be written must not cost the work that it was meant to protect."""
    try:
        if is_first_process():
            write_atomically(path, content, overwrite=True)
    except OSError as error:
        warnings.warn(
            f"Cannot write checkpoints to {path.parent}: {error.strerror or error}. The work goes on, but "
            "could not be resumed. Check the folder and the free space.",
            stacklevel=1,
        )


def load_chunk(path: Path) -> Chunk | None:
    """None if the chunk is missing, damaged or from a later format: it is then computed again."""
    try:
        with path.open("rb") as file, np.load(file, allow_pickle=False) as stored:
            arrays = dict(stored)
        version = arrays.pop("format_version")
        if version > FORMAT_VERSION:
            return None
        versions = _FORMAT_1_VERSIONS if version == 1 else json.loads(str(arrays.pop("versions")))
        return Chunk(arrays, versions, int(arrays.pop("first")) if version > 2 else None, bool(version > 3))
    except (OSError, ValueError, KeyError, EOFError, zipfile.BadZipFile):
        return None


def load_first(paths: Iterable[Path]) -> Chunk | None:
    return next(filter(None, map(load_chunk, paths)), None)


def save_chunk(path: Path, chunk: Chunk) -> None:
    buffer, header = io.BytesIO(), {"versions": json.dumps(chunk.versions), "first": chunk.first}
    entries = {name: np.asarray(x) for name, x in {**header, **chunk.arrays}.items()}
    np.savez(buffer, format_version=FORMAT_VERSION, allow_pickle=False, **entries)
    keep(path, buffer.getvalue())


def spans(folder: Path) -> set[range]:
    """The indices that the folder's chunks may hold, whichever devices and memory they were made for."""
    chunks = filter(None, map(load_chunk, folder.glob("*.npz")))
    found = [(chunk.first, len(next(iter(chunk.arrays.values())))) for chunk in chunks]
    # Before format 3 a chunk did not say where it begins. That was at a multiple of some chunk's length.
    unplaced = [length for first, length in found if first is None]
    firsts = {k * length for length in set(unplaced) for k in range(2 * len(unplaced))}
    found += itertools.product(firsts, set(unplaced))
    return {range(first, first + length) for first, length in found if first is not None}

"""Finished chunks on disk, named by what was computed, so that a job resumes where it stopped."""

import hashlib
import io
import json
import zipfile
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np

from mljax.files import write_atomically

FORMAT_VERSION = 2

# Format 1 names no code, and only this release wrote it.
_FORMAT_1_VERSIONS = {"mljax": "0.1.0"}


class Chunk(NamedTuple):
    arrays: dict[str, np.ndarray]
    versions: dict[str, str]  # of the code that computed it


def fingerprint(description: str, arrays: Any) -> str:
    digest = hashlib.sha256(description.encode(errors="backslashreplace"))
    for leaf in jax.tree.leaves(arrays):
        leaf = np.asarray(leaf)
        digest.update(f"{leaf.dtype}{leaf.shape}".encode() + leaf.tobytes())
    return digest.hexdigest()[:32]


def is_first_process() -> bool:
    return jax.process_index() == 0


def agreed(found: bool) -> bool:
    """Whether every process has found it. They must all skip a chunk, or all compute it."""
    if jax.process_count() == 1:
        return found
    from jax.experimental import multihost_utils

    return bool(multihost_utils.process_allgather(np.array(found)).all())


def load_chunk(path: Path) -> Chunk | None:
    """None if the chunk is missing, damaged or from a later format: it is then computed again."""
    try:
        with path.open("rb") as file, np.load(file, allow_pickle=False) as stored:
            arrays = dict(stored)
        version = arrays.pop("format_version")
        if version > FORMAT_VERSION:
            return None
        return Chunk(arrays, _FORMAT_1_VERSIONS if version == 1 else json.loads(str(arrays.pop("versions"))))
    except (OSError, ValueError, KeyError, EOFError, zipfile.BadZipFile):
        return None


def save_chunk(path: Path, chunk: Chunk) -> None:
    if is_first_process():
        buffer, arrays = io.BytesIO(), dict[str, Any](chunk.arrays)
        np.savez(buffer, format_version=FORMAT_VERSION, versions=json.dumps(chunk.versions), **arrays)
        write_atomically(path, buffer.getvalue(), overwrite=True)

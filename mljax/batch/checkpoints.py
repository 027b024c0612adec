"""Finished chunks on disk, named by what was computed, so that a job resumes where it stopped."""

import hashlib
import io
import zipfile
from pathlib import Path
from typing import Any

import jax
import numpy as np

from mljax.files import write_atomically

FORMAT_VERSION = 1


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


def load_chunk(path: Path) -> dict[str, np.ndarray] | None:
    """None if the chunk is missing, damaged or from a later format: it is then computed again."""
    try:
        with path.open("rb") as file, np.load(file, allow_pickle=False) as stored:
            arrays = dict(stored)
    except (OSError, ValueError, EOFError, zipfile.BadZipFile):
        return None
    return arrays if arrays.pop("format_version", None) == FORMAT_VERSION else None


def save_chunk(path: Path, arrays: dict[str, Any]) -> None:
    if is_first_process():
        buffer = io.BytesIO()
        np.savez(buffer, format_version=FORMAT_VERSION, **arrays)
        write_atomically(path, buffer.getvalue(), overwrite=True)

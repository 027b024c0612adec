"""Where compiled programs are kept, and the repair of damaged ones."""

import contextlib
import os
from pathlib import Path
from typing import NamedTuple


class Place(NamedTuple):
    path: str
    is_ours: bool  # other programs use the folder that JAX's own variable names


def is_remote(path: str) -> bool:
    """Such as gs://bucket/cache, which only JAX's own cache can use."""
    return "://" in path


def usable_place(chosen: str | os.PathLike[str] | None) -> Place | None:
    """None if caching is switched off, or the folder cannot be written."""
    chosen = os.environ.get("MLJAX_CACHE_DIR") if chosen is None else os.fspath(chosen)
    path = os.environ.get("JAX_COMPILATION_CACHE_DIR") if chosen is None else chosen
    if path is None:
        from platformdirs import user_cache_dir

        path = chosen = user_cache_dir("mljax")
    if not path or is_remote(path):
        return Place(path, is_ours=False) if path else None
    try:
        Path(path).mkdir(parents=True, exist_ok=True, mode=0o700)
    except OSError:
        return None
    return Place(path, is_ours=chosen is not None) if os.access(path, os.W_OK) else None


def remove_damaged(folder: Path) -> None:
    """JAX would warn of such an entry on every run, and never replace it. Each entry is read only once.

    Another environment may compress by another library. Its entries begin differently, and stay.
    """
    from mljax.batch import jax_internals

    marker, compress, decompress = folder / "checked", *map(jax_internals.find, ("compress", "decompress"))
    if compress is None or decompress is None:
        return
    with contextlib.suppress(OSError, TypeError):
        signature = compress(b"")[:2]
        decompress(compress(b""))  # if an upgrade has changed its arguments, no entry is to blame
        checked = marker.stat().st_mtime_ns if marker.exists() else 0
        marker.touch()
        for path in (path for path in folder.glob("*-cache") if path.stat().st_mtime_ns >= checked):
            if signature.startswith((content := path.read_bytes())[:2]):
                try:
                    decompress(content)
                except Exception:  # each compression library has errors of its own
                    path.unlink()

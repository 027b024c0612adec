"""Where compiled programs are kept, and the repair of damaged ones."""

import contextlib
import os
from pathlib import Path


def usable_folder(chosen: str | os.PathLike[str] | None) -> Path | None:
    """None if caching is switched off, or the folder cannot be written."""
    from platformdirs import user_cache_path

    if chosen is None:
        chosen = os.environ.get("MLJAX_CACHE_DIR", os.environ.get("JAX_COMPILATION_CACHE_DIR"))
    if chosen == "":
        return None
    folder = Path(chosen) if chosen else user_cache_path("mljax")
    try:
        folder.mkdir(parents=True, exist_ok=True, mode=0o700)
    except OSError:
        return None
    return folder if os.access(folder, os.W_OK) else None


def remove_damaged(folder: Path) -> None:
    """JAX would warn of such an entry on every run, and never replace it. Each entry is read only once."""
    from jax._src.compilation_cache import decompress_executable

    marker = folder / "checked"
    with contextlib.suppress(OSError):
        checked = marker.stat().st_mtime_ns if marker.exists() else 0
        marker.touch()
        for path in (path for path in folder.glob("*-cache") if path.stat().st_mtime_ns >= checked):
            try:
                decompress_executable(path.read_bytes())
            except Exception:  # each compression library has errors of its own
                path.unlink()

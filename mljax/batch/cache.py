"""Where compiled programs are kept, and the repair of damaged ones."""

import contextlib
import functools
import os
import re
import warnings
from pathlib import Path
from typing import Any

_UNREADABLE = r"Error reading persistent compilation cache entry for '([^']*)'"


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


def _remove_damaged(folder: Path, program: str) -> bool:
    """Whether there was any. JAX names the program, but not which of its entries it could not read."""
    from jax._src.compilation_cache import decompress_executable

    damaged = []
    for path in folder.glob(f"{program}-*-cache"):
        try:
            decompress_executable(path.read_bytes())
        except Exception:  # each compression library has errors of its own
            damaged.append(path)
    for path in damaged:
        with contextlib.suppress(OSError):
            path.unlink()
    return bool(damaged)


@functools.cache
def repair_when_jax_complains(folder: Path) -> None:
    """JAX warns, compiles, and stores the result unless an entry exists. So the warning is the moment."""
    show = warnings.showwarning

    def repair_or_show(message: Warning | str, *details: Any, **more: Any) -> None:
        unreadable = re.match(_UNREADABLE, str(message))
        if not (unreadable and _remove_damaged(folder, unreadable[1])):
            show(message, *details, **more)

    warnings.filterwarnings("always", _UNREADABLE)
    warnings.showwarning = repair_or_show

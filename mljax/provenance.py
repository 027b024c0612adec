"""Which code is running: the stamp on results, checkpoints and cached programs.

The source is hashed when the package is imported. Its modules load later, on first use, so the hash
speaks for the running code only while the files stay as they were.
"""

import functools
import hashlib
import os
import platform
from pathlib import Path

from mljax.version import __version__


def _files() -> list[tuple[str, int, int]]:
    """Each source file, with its size and the time of its last change."""
    # Every program asks for this, and `Path.rglob` would take three times as long.
    folders = os.walk(os.path.dirname(__file__))
    paths = (
        os.path.join(folder, name)
        for folder, _, names in folders
        for name in names
        if name.endswith((".py", ".toml"))
    )
    stats = ((path, os.stat(path)) for path in sorted(paths) if os.path.isfile(path))
    return [(path, stat.st_size, stat.st_ctime_ns + stat.st_mtime_ns) for path, stat in stats]


_FILES_AT_IMPORT = _files()
_DIGEST = hashlib.sha256(b"".join(Path(path).read_bytes() for path, *_ in _FILES_AT_IMPORT)).hexdigest()[:16]
EDITED = f"edited-{os.urandom(4).hex()}"  # in place of the digest, and unlike any other process's


def source_digest() -> str | None:
    """None if the source has been edited since the import."""
    return _DIGEST if _files() == _FILES_AT_IMPORT else None


@functools.cache
def _libraries() -> dict[str, str]:
    from importlib import metadata

    return {name: metadata.version(name) for name in ("jax", "jaxlib", "equinox", "numpy")}


def library_versions() -> dict[str, str]:
    ours = {"mljax": __version__, "source": source_digest() or EDITED}
    return {**ours, "python": platform.python_version(), **_libraries()}


def differences(theirs: dict[str, str], ours: dict[str, str]) -> str:
    """Such as "mljax 0.1.0, jax 0.10.2"; empty for the same code."""
    return ", ".join(f"{name} {value}" for name, value in theirs.items() if ours.get(name) != value)

"""Whole commands, with an empty cache and again."""

import compileall
import io
import os
import re
import shutil
import subprocess
import sys
import tarfile
import tempfile
import tomllib
from importlib import metadata
from pathlib import Path
from typing import Any

import numpy as np
from launcher import measured

import mljax

ROOT = Path(__file__).parents[1]

_LARGE_SAVE = """
import dataclasses, sys, numpy, mljax, mljax.cli
small = mljax.load(sys.argv[1])
grown = {name: numpy.repeat(getattr(small, name), 2000, 0) for name in ("estimates", "se", "interval")}
grown |= {name: [one for one in getattr(small, name) for _ in range(2000)] for name in ("status", "reason")}
mljax.study = lambda *_, **__: [dataclasses.replace(small, **grown)]
mljax.cli.main(["study", "--out", sys.argv[2]])
"""


def _add_missing_dependencies(folder: Path) -> None:
    """An older commit may need a library that we have since dropped. All others are shared."""
    required = tomllib.loads((folder / "pyproject.toml").read_text())["project"]["dependencies"]
    names = [re.split(r"[^\w.-]", requirement)[0] for requirement in required]
    if missing := [name for name in names if not any(metadata.distributions(name=name))]:
        install = [sys.executable, "-m", "pip", "install", "-q", "--no-deps", "--target", str(folder)]
        subprocess.run([*install, *missing], check=True)


def _installed(commit: str | None, folder: Path) -> Path:
    """The package at `commit`, or as it is now, with its byte code compiled as pip would leave it."""
    if commit is None:
        shutil.copytree(ROOT / "mljax", folder / "mljax")
    else:
        command = ["git", "archive", commit, "mljax", "pyproject.toml"]
        archive = subprocess.run(command, cwd=ROOT, check=True, stdout=subprocess.PIPE)
        with tarfile.open(fileobj=io.BytesIO(archive.stdout)) as files:
            files.extractall(folder, filter="data")
        _add_missing_dependencies(folder)
    compileall.compile_dir(folder, quiet=1)
    return folder


def _recording(folder: Path, samples: int) -> Path:
    path = folder / f"{samples}.npy"
    run = mljax.simulate(mljax.TURTLE.replace(I=-64.0), duration=samples / 10, v0=-56.0, u0=0.12)
    np.save(path, np.c_[run.time, run.voltage][:samples])
    return path


def _command(source: Path, arguments: list[Any], cache: Path) -> dict[str, float]:
    """A last `--out` gets an empty folder."""
    with tempfile.TemporaryDirectory() as out:
        command = [sys.executable, "-P", "-m", "mljax", *arguments, *[out] * (arguments[-1] == "--out")]
        return measured(command, os.environ | {"MLJAX_CACHE_DIR": str(cache), "PYTHONPATH": str(source)})[1]


def main_commands(commit: str | None, recording: Path | None, rounds: int) -> list[list[Any]]:
    """Medians over the rounds: the seconds, the peak memory, and the seconds at any other `commit`."""
    with tempfile.TemporaryDirectory() as scratch:
        folder, fit = Path(scratch), f"fit {recording.name if recording else 'SIMULATED'}"
        sources = [
            _installed(None, folder / "now"),
            *([_installed(commit, folder / "then")] if commit else []),
        ]
        trace = recording or _recording(folder, 5000)
        runs = {
            "`study`, empty cache": ["study"],
            "`study` again": ["study"],
            "`study --replicates 5000`": ["study", "--replicates", "5000"],
            "`study --preset paper`, its first run": ["study", "--preset", "paper"],
            "`study --model hodgkin-huxley`, empty cache": ["study", "--model", "hodgkin-huxley"],
            "`study --model hodgkin-huxley` again": ["study", "--model", "hodgkin-huxley"],
            f"`{fit} --out DIR`, empty cache": ["fit", trace, "--out"],
            f"`{fit} --out DIR` again": ["fit", trace, "--out"],
        }
        if recording:
            by_tracking = ["fit", recording, "--model", "adaptive", "--out"]
            runs |= {
                f"`{fit} --model adaptive --out DIR`{when}": by_tracking
                for when in (", empty cache", " again")
            }
        found: dict[str, list[list[float]]] = {name: [] for name in runs}
        for _ in range(rounds):
            for name, arguments in runs.items():
                if name.endswith("empty cache"):
                    caches = Path(tempfile.mkdtemp(dir=folder))
                ours, *theirs = (
                    _command(source, arguments, caches / str(k)) for k, source in enumerate(sources)
                )
                found[name].append([ours["seconds"], ours["peak_mib"], *(one["seconds"] for one in theirs)])
                print(name, found[name][-1], file=sys.stderr)
    return [[name, *np.median(rows, axis=0).tolist()] for name, rows in found.items()]


def others() -> list[list[Any]]:
    """Seconds with an empty cache and again, and the peak memory of the second run."""
    with tempfile.TemporaryDirectory() as scratch:
        folder, rows = Path(scratch), []
        runs = {
            "`--help`": ["--help"],
            "`fit`, 600,000 samples": ["fit", _recording(folder, 600_000)],
        }
        for name, arguments in runs.items():
            first, again = (_command(ROOT, arguments, folder / "cache") for _ in range(2))
            rows.append([name, first["seconds"], *again.values()])
        mljax.save(mljax.study(), folder / "small.json")
        cost = measured(
            [sys.executable, "-c", _LARGE_SAVE, folder / "small.json", folder / "out"], os.environ
        )[1]
    return [*rows, ["`study --out`, only saving 200,000 replicates", "", *cost.values()]]

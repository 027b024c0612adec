"""mljax beside its peers, each in a process of its own and on all cores."""

import json
import os
import subprocess
import sys
from pathlib import Path
from typing import Any

import jax
import numpy as np
from launcher import measured

import mljax
from mljax.batch.runtime import xla_flags

WORKERS = Path(__file__).parent / "workers"

# `particles` pins NumPy below 2, so it lives apart. The JAX peers get the JAX that mljax has.
_JAX = f"jax{'[cuda13]' if jax.default_backend() == 'gpu' else ''}=={jax.__version__}"
ENVIRONMENTS = {
    "jax-peers": [_JAX, "pypomp==1.1.0", "cuthbert==0.1.1", "numba"],
    "particles": ["particles==0.4"],
}

# Name: worker, its environment, and its tasks.
CONTESTANTS = {
    "mljax": (["with_mljax.py"], None, ("work", "likelihood", "estimate")),
    "mljax, direct": (["with_mljax.py", "direct"], None, ("estimate",)),
    "Numba": (["with_numba.py"], "jax-peers", ("work", "likelihood", "estimate")),
    "cuthbert": (["with_cuthbert.py"], "jax-peers", ("work", "likelihood")),
    "pypomp": (["with_pypomp.py"], "jax-peers", ("work", "likelihood", "estimate")),
    "NumPy": (["with_numpy.py"], None, ("work", "likelihood")),
    "particles": (["with_particles.py"], "particles", ("work", "likelihood")),
}


def interpreter(name: str | None, folder: Path) -> str:
    """The Python of that environment, which is made on first use."""
    if name is None:
        return sys.executable
    python, record = folder / name / "bin" / "python", folder / name / "installed.txt"
    if not record.exists() or record.read_text().split() != ENVIRONMENTS[name]:
        subprocess.run([sys.executable, "-m", "venv", "--clear", folder / name], check=True)
        subprocess.run([python, "-m", "pip", "install", "-qq", *ENVIRONMENTS[name]], check=True)
        record.write_text(" ".join(ENVIRONMENTS[name]))
    return str(python)


def write_data(path: Path) -> None:
    """100 traces with their likelihoods to 0.002, and 8 that spike with their maxima and far-off starts."""
    voltages = mljax.simulate(paths=100).voltage.astype(float)
    model: dict[str, Any] = {"u0": 0.2, "scheme": "euler"}
    exact = jax.vmap(lambda v: mljax.log_likelihood(mljax.PAPER, v, 0.1, key=jax.random.key(0), **model))(
        voltages
    )
    spiking = voltages[voltages[:, :1500].max(1) > 20][:8]
    # The reference is SAEM at far more effort than any contestant spends.
    top = jax.vmap(
        lambda v: mljax.estimate(jax.random.key(1), v, 0.1, iterations=600, particles=32, **model)
    )(spiking)
    free = ("g_L", "g_Ca", "g_K", "gamma", "V_K", "phi", "V_Ca", "I")
    truth = np.array([mljax.PAPER[name] for name in free])
    starts = truth + 0.1 + truth / 3 * np.random.default_rng(0).normal(size=(8, 8))
    maxima, se = (np.stack([values[name] for name in free], axis=1) for values in (top.params, top.se))
    np.savez(path, voltages=voltages, exact=exact, spiking=spiking, starts=starts, maxima=maxima, se=se)


def compare(out: Path) -> dict[str, dict[str, Any]]:
    """Results by task, then by contestant. Raises if one of them computes another likelihood."""
    write_data(out / "data.npz")
    settings = {
        "JAX_NUM_CPU_DEVICES": str(os.cpu_count()),
        "XLA_FLAGS": xla_flags(),
        "OPENBLAS_NUM_THREADS": "1",
    }
    results: dict[str, dict[str, Any]] = {"work": {}, "likelihood": {}, "estimate": {}}
    for task, found in results.items():
        for name, ((worker, *extra), environment, tasks) in CONTESTANTS.items():
            if task in tasks:
                command = [
                    interpreter(environment, out / "environments"),
                    WORKERS / worker,
                    task,
                    out / "data.npz",
                    *extra,
                ]
                printed, cost = measured(command, settings | dict(os.environ))
                found[name] = json.loads(printed.splitlines()[-1]) | {"peak_mib": cost["peak_mib"]}
                print(task, name, found[name], file=sys.stderr)
    for name, work in results["work"].items():
        precise, reference = (results["likelihood"][one] for one in (name, "mljax"))
        unbiased = abs(work["likelihood_ratio"] - 1) < 4 * work["likelihood_ratio_se"]
        if (
            not unbiased
            or abs(precise["mean"] - reference["mean"])
            > 4 * np.hypot(precise["sd"], reference["sd"]) / 24**0.5
        ):
            raise SystemExit(f"{name} disagrees on the likelihood: {work} {precise}")
    return results

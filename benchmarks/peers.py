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

Result = dict[str, Any]

# The machine's speed drifts, so the close contestants run in turn several times, and each keeps its best.
_CLOSE, _ROUNDS = ("mljax", "Numba", "Numba, by hand", "cuthbert"), 3

# `particles` pins NumPy below 2, so it lives apart. The JAX peers get the JAX that mljax has.
_JAX = f"jax{'[cuda13]' if jax.default_backend() == 'gpu' else ''}=={jax.__version__}"
ENVIRONMENTS = {
    "jax-peers": [_JAX, "pypomp==1.1.0", "cuthbert==0.1.1", "numba", "dynamax==1.0.3"],
    "channel-peers": ["pints==0.6.1", "myokit==1.41.0"],
    "cell-peers": [_JAX, "jaxley==0.14.0", "bluepyopt==1.14.26", "neuron==9.0.2"],
    "particles": ["particles==0.4"],
}

# Name: worker, its environment, and its tasks.
CONTESTANTS = {
    "mljax": (["with_mljax.py"], None, ("work", "likelihood", "estimate")),
    "mljax, direct": (["with_mljax.py", "direct"], None, ("estimate",)),
    "Numba": (["with_numba.py"], "jax-peers", ("work", "likelihood", "estimate")),
    "Numba, by hand": (["with_numba_vectorised.py"], "jax-peers", ("work", "likelihood")),
    "cuthbert": (["with_cuthbert.py"], "jax-peers", ("work", "likelihood")),
    "pypomp": (["with_pypomp.py"], "jax-peers", ("work", "likelihood", "estimate")),
    "NumPy": (["with_numpy.py"], None, ("work", "likelihood")),
    "particles": (["with_particles.py"], "particles", ("work", "likelihood")),
}


def all_cores(*, flags: bool = True) -> dict[str, str]:
    """An environment in which JAX has a device for each core, and with `flags` mljax's options for XLA."""
    settings = {"JAX_NUM_CPU_DEVICES": str(os.cpu_count()), "OPENBLAS_NUM_THREADS": "1"}
    return settings | ({"XLA_FLAGS": xla_flags()} if flags else {}) | dict(os.environ)


def interpreter(name: str | None, out: Path) -> str:
    """The Python of that environment, which is made on first use."""
    if name is None:
        return sys.executable
    folder = out / "environments" / name
    python, record = folder / "bin" / "python", folder / "installed.txt"
    if not record.exists() or record.read_text().split() != ENVIRONMENTS[name]:
        subprocess.run([sys.executable, "-m", "venv", "--clear", folder], check=True)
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


def _run(environment: str | None, worker: str, *arguments: Any, out: Path, flags: bool = True) -> Result:
    printed, cost = measured(
        [interpreter(environment, out), WORKERS / worker, *arguments], all_cores(flags=flags)
    )
    print(worker, arguments[0], printed[:300], file=sys.stderr)
    return json.loads(printed.splitlines()[-1]) | {"peak_mib": cost["peak_mib"]}


def _require_one_likelihood(results: dict[str, dict[str, Result]]) -> None:
    for name, work in results["work"].items():
        precise, reference = (results["likelihood"][one] for one in (name, "mljax"))
        unbiased = abs(work["likelihood_ratio"] - 1) < 4 * work["likelihood_ratio_se"]
        error = np.hypot(precise["sd"], reference["sd"]) / 24**0.5
        if not unbiased or abs(precise["mean"] - reference["mean"]) > 4 * error:
            raise SystemExit(f"{name} disagrees on the likelihood: {work} {precise}")


def particle_filters(out: Path) -> dict[str, dict[str, Result]]:
    """By task, then by contestant. Stops if one of them computes another likelihood."""
    write_data(out / "data.npz")

    def run(name: str, task: str, flags: bool = True) -> Result:
        (worker, *extra), environment, _ = CONTESTANTS[name]
        return _run(environment, worker, task, out / "data.npz", *extra, out=out, flags=flags)

    results = {
        task: {name: run(name, task) for name, (*_, tasks) in CONTESTANTS.items() if task in tasks}
        for task in ("work", "likelihood", "estimate")
    }
    again = [(name, True) for name in _CLOSE] * (_ROUNDS - 1) + [("cuthbert", False), ("pypomp", False)]
    for name, flags in again:
        both = results["work"][name], run(name, "work", flags)
        results["work"][name] = min(both, key=lambda one: one["ns_per_particle_step"])
    _require_one_likelihood(results)
    return results


def write_squid(path: Path) -> None:
    start: dict[str, Any] = {"v0": -65.0, "u0": {"m": 0.05, "h": 0.6, "n": 0.32}, "measurement_noise": 0.5}
    squid = mljax.simulate({"sigma": 0.0}, model="hodgkin-huxley", duration=30, dt=0.01, paths=16, **start)
    np.savez(path, squid=squid.voltage)


def gaussian_filters(out: Path) -> dict[str, Result]:
    """By contestant. Stops if they disagree on a likelihood or its gradient."""
    write_squid(data := out / "squid.npz")
    runs: dict[str, list[Result]] = {"mljax": [], "Numba, by hand": [], "dynamax": []}
    for number in range(_ROUNDS):
        runs["mljax"].append(_run(None, "with_mljax_gaussian.py", data, out=out))
        runs["Numba, by hand"].append(_run("jax-peers", "with_numba_gaussian.py", data, out=out))
        runs["dynamax"].append(_run("jax-peers", "with_dynamax.py", data, out=out, flags=number > 0))
    ours, *others = (found[0] for found in runs.values())
    for theirs in others:
        np.testing.assert_allclose(ours["log_likelihoods"], theirs["log_likelihoods"], atol=0.1)
        spread = np.std(theirs["gradients"], axis=0)
        np.testing.assert_allclose(ours["gradients"] / spread, theirs["gradients"] / spread, atol=0.05)
    keys = ("filter_ns", "gradient_ns", "peak_mib")
    return {name: {key: min(one[key] for one in found) for key in keys} for name, found in runs.items()}

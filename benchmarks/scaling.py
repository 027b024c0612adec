"""mljax alone: whole commands with a cold and a warm cache, growth, and sequential depth."""

import os
import sys
import tempfile
import time
from functools import partial
from pathlib import Path
from typing import Any
from unittest import mock

import jax
import jax.extend.core
import numpy as np
from launcher import measured

import mljax


def _command(arguments: list[str], cache: str) -> dict[str, float]:
    return measured([sys.executable, "-m", "mljax", *arguments], os.environ | {"MLJAX_CACHE_DIR": cache})[1]


def _recording(folder: Path, samples: int) -> str:
    path = folder / f"{samples}.npy"
    run = mljax.simulate(mljax.TURTLE.replace(I=-64.0), duration=samples / 10, v0=-56.0, u0=0.12)
    np.save(path, np.c_[run.time, run.voltage][:samples])
    return str(path)


def commands() -> dict[str, dict[str, float]]:
    """Each runs twice on a cache that starts empty. The larger studies reuse the first one's compile."""
    results = {}
    with tempfile.TemporaryDirectory() as cache:
        short, long, longest = (_recording(Path(cache), samples) for samples in (5000, 60_000, 600_000))
        runs = {
            "--help": ["--help"],
            "study": ["study"],
            "study --preset paper": ["study", "--preset", "paper"],
            "study --model hodgkin-huxley": ["study", "--model", "hodgkin-huxley"],
            "study --replicates 1000": ["study", "--replicates", "1000"],
            "study --replicates 10000": ["study", "--replicates", "10000"],
            "fit, 5,000 samples": ["fit", short],
            "fit, 60,000 samples": ["fit", long],
            "fit, 600,000 samples": ["fit", longest],
        }
        for name, arguments in runs.items():
            first = (
                {} if "--replicates" in arguments else {"cold_seconds": _command(arguments, cache)["seconds"]}
            )
            results[name] = first | _command(arguments, cache)
            print(name, results[name], file=sys.stderr)
    return results | {"study --out, only saving 200,000 replicates": large_save()}


def large_save() -> dict[str, float]:
    """`study --out` for 200,000 replicates, with the fitting replaced by copies of a small study."""
    script = """
import dataclasses, sys, numpy, mljax, mljax.cli
small = mljax.load(sys.argv[1])
grown = {name: numpy.repeat(getattr(small, name), 2000, 0) for name in ("estimates", "se", "interval")}
grown |= {name: [one for one in getattr(small, name) for _ in range(2000)] for name in ("status", "reason")}
mljax.study = lambda *_, **__: [dataclasses.replace(small, **grown)]
mljax.cli.main(["study", "--out", sys.argv[2]])
"""
    with tempfile.TemporaryDirectory() as folder:
        mljax.save(mljax.study(), Path(folder) / "small.json")
        return measured([sys.executable, "-c", script, f"{folder}/small.json", f"{folder}/out"], os.environ)[
            1
        ]


def _seconds(function: Any, *arguments: Any) -> float:
    """The best of three calls, after the one that compiles."""
    times = []
    for _ in range(4):
        begin = time.perf_counter()
        jax.block_until_ready(function(*arguments))
        times.append(time.perf_counter() - begin)
    return min(times[1:])


def growth() -> dict[str, dict[int, float]]:
    """Seconds for one trace on one device."""
    voltage, key = mljax.simulate(duration=12_800).voltage, jax.random.key(0)

    def likelihood(samples: int, particles: int) -> float:
        function = jax.jit(partial(mljax.log_likelihood, dt=0.1, particles=particles, key=key))
        return _seconds(function, mljax.PAPER, voltage[:samples])

    lengths, fit = (2000, 8000, 32_000, 128_000), jax.jit(partial(mljax.estimate, dt=0.1))
    return {
        "guided filter, by particles (2,000 samples)": {
            count: likelihood(2000, count) for count in (16, 128, 1024, 8192)
        },
        "guided filter, by samples (128 particles)": {
            samples: likelihood(samples, 128) for samples in lengths
        },
        "SAEM fit, by samples": {samples: _seconds(fit, key, voltage[:samples]) for samples in lengths},
    }


def _loop_trips(program: Any) -> int:
    """Trips through loops of known length that must follow one another."""
    total = 0
    for equation in program.eqns:
        inner = [_loop_trips(one) for one in jax.extend.core.jaxprs_in_params(equation.params)]
        if equation.primitive.name == "scan":
            length, unroll = equation.params["length"], equation.params["unroll"]
            unrolled = unroll in (0, length)
            total += length * inner[0] if inner[0] or unrolled else -(-length // unroll)
        else:
            total += max(inner, default=0)
    return total


def sequential_depth() -> dict[str, int]:
    """Of one SAEM iteration on 2,000 steps, as the difference that one more iteration makes."""
    depths = {}
    for device, parallel in (("CPU", False), ("accelerator", True)):
        jax.clear_caches()
        with mock.patch("mljax.numerics.recursions.parallel_in_time", return_value=parallel):
            for name, options in (("default", {}), ("paper", {"preset": "paper"})):
                programs = (
                    jax.make_jaxpr(partial(mljax.replicate, iterations=m, **options))(jax.random.key(0))
                    for m in (8, 9)
                )
                fewer, more = (_loop_trips(program.jaxpr) for program in programs)
                depths[f"{name}, {device}"] = more - fewer
    jax.clear_caches()
    return depths

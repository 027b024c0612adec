"""The jobs of `gpu.py`, the most valuable first."""

from typing import Any, NamedTuple

GPU, CPU = "gpu", "cpu"


class Job(NamedTuple):
    title: str  # of its row
    work: str  # a function of `gpu_jobs.py`, or a script in `workers/`
    options: dict[str, Any]
    device: str = GPU
    strategy: dict[str, int] | None = None
    flags: str = ""  # for XLA


SQUID = {"model": "hodgkin-huxley"}

_ANSWERS = [
    Job("Likelihoods", "likelihood_answers", {}),
    Job("`study`", "study_answers", {}),
    Job("A fit of `adaptive`", "cell_answers", {}),
    Job("A population", "population_answers", {}),
]
_STUDIES = [
    Job(f"`{name}`, {count:,} replicates", "study", {"replicates": count, **options})
    for count in (100, 10_000, 1_000_000)
    for name, options in {"study": {}, "study --model hodgkin-huxley": SQUID}.items()
]
_CELLS = [
    Job(f"`fit --model adaptive`, {n} cell{'s' * (n > 1)}", "cells", {"count": n}) for n in (1, 32, 256)
]
_CLAMP = [
    Job(f"A clamped hERG channel, {n:,} replicates", "channel", {"replicates": n}) for n in (100, 10_000)
]


def _on_the_cpu(jobs: list[Job]) -> list[Job]:
    return [job._replace(device=CPU) for job in jobs]


def _beside_the_cpu(jobs: list[Job]) -> list[Job]:
    return [job._replace(device=device) for job in jobs for device in (GPU, CPU)]


def _choices(replicates: int, alternatives: dict[str, dict[str, Any]], **options: Any) -> list[Job]:
    """The usual way, and then each alternative: a change of the `strategy`, `flags` or `options`."""
    title, jobs = f"{replicates:,} of `{options.get('model', 'morris-lecar')}`", []
    for name, change in ({"as usual": {}} | alternatives).items():
        own = {"replicates": replicates, **options, **change.get("options", {})}
        jobs.append(
            Job(f"{title}, {name}", "study", own, GPU, change.get("strategy"), change.get("flags", ""))
        )
    return jobs


_UNROLLING = {
    "one step a kernel": {"strategy": {"kernel_operations": 1}},
    "kernels of 8,000 operations": {"strategy": {"kernel_operations": 8000}},
}
_COMMAND_BUFFERS = {
    "no command buffers": {"flags": "--xla_gpu_enable_command_buffer="},
    "whole loops in command buffers": {"flags": "--xla_gpu_enable_command_buffer=+WHILE,+CONDITIONAL"},
}
_SEQUENTIAL = {"sequential in time": {"strategy": {"small_batch": 0}}}
_PARALLEL = {"parallel in time": {"strategy": {"small_batch": 10**9}}}
_CHUNKS = {f"chunks of {gib} GiB": {"options": {"memory_mib": 1024 * gib}} for gib in (1, 4)}

_PEERS = [
    Job(f"{task}, {name}", worker, {}, device)
    for task, contestants in {
        "Particle filter": {
            "mljax": "with_mljax.py",
            "Numba": "with_numba.py",
            "Numba by hand": "with_numba_vectorised.py",
        },
        "Gaussian filter": {"mljax": "with_mljax_gaussian.py", "Numba by hand": "with_numba_gaussian.py"},
    }.items()
    for name, worker in contestants.items()
    for device in ((GPU, CPU) if name == "mljax" else (CPU,))
]

PARTS = {
    "answers": _beside_the_cpu(_ANSWERS),
    "studies": _STUDIES,
    "cells": _CELLS,
    "clamp": _beside_the_cpu(_CLAMP),
    "choices": _choices(100, _SEQUENTIAL | _UNROLLING | _COMMAND_BUFFERS) + _choices(1600, _PARALLEL),
    "more-choices": _choices(100_000, _CHUNKS) + _choices(100, _UNROLLING | _COMMAND_BUFFERS, **SQUID),
    "cpu": _on_the_cpu(_STUDIES + _CELLS),
    "peers": _PEERS,
}

# A job of each sort, as small as it can be.
_TINY = {"replicates": 16, "method": "direct"}
QUICK = {
    "answers": _beside_the_cpu([Job("`study`", "study_answers", _TINY)]),
    "studies": [Job("`study`, 16 replicates", "study", _TINY)],
    "choices": [Job("16 of `morris-lecar`, sequential in time", "study", _TINY, GPU, {"small_batch": 0})],
    "cpu": [Job("`study`, 16 replicates", "study", _TINY, CPU)],
}

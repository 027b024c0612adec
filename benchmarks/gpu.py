"""Measure mljax on a GPU: `python benchmarks/gpu.py [PART...]`, in a clone. It needs no network and no pip.

The parts come in the order of their value, and each stops within eight minutes. Every result is saved as it
arrives. Run the command again to go on with the jobs that are left, or empty the folder to start afresh.
"""

import argparse
import importlib.util
import json
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import Any

# This process must not start JAX, which would take the card's memory from the jobs.
HERE = Path(__file__).absolute().parent
sys.path.insert(1, str(HERE.parent))

import gpu_parts  # noqa: E402
import gpu_tables  # noqa: E402
import pages  # noqa: E402
from gpu_parts import CPU, GPU, Job  # noqa: E402
from gpu_tables import Record  # noqa: E402

from mljax.batch import runtime  # noqa: E402

PART_SECONDS = 480
_LEAST_JOB_SECONDS = 60


def _environment(job: Job) -> dict[str, str]:
    ours = {
        "PYTHONPATH": os.pathsep.join(filter(None, [str(HERE.parent), os.environ.get("PYTHONPATH")])),
        "XLA_FLAGS": runtime.xla_flags(f"{os.environ.get('XLA_FLAGS', '')} {job.flags}"),
        "MLJAX_CACHE_DIR": "",
    }
    if job.device == CPU:
        ours |= {"JAX_PLATFORMS": "cpu", "JAX_NUM_CPU_DEVICES": str(runtime.usable_cores())}
    return os.environ | ours


def _command(job: Job, folder: Path, limit: float) -> list[Any]:
    if job.work.endswith("gaussian.py"):
        return [HERE / "workers" / job.work, folder / "squid.npz"]
    if job.work.endswith(".py"):
        return [HERE / "workers" / job.work, "work", folder / "data.npz"]
    asked = job._asdict() | {"strategy": job.strategy or {}, "folder": str(folder), "patience": limit / 10}
    return [HERE / "gpu_jobs.py", json.dumps(asked)]


def run(job: Job, folder: Path, limit: float) -> Record:
    """In a process of its own, with nothing compiled. A job that fails still gives what it had printed."""
    command, found = [sys.executable, *_command(job, folder, limit)], {}
    try:
        done = subprocess.run(command, env=_environment(job), capture_output=True, timeout=limit)
        printed = done.stdout
        if done.returncode:
            print(done.stderr.decode(errors="replace")[-3000:], file=sys.stderr)
            found["fault"] = f"failed with status {done.returncode}"
    except subprocess.TimeoutExpired as late:
        printed, found["fault"] = late.stdout or b"", f"stopped after {limit:.0f} s"
    for line in printed.splitlines():
        found |= json.loads(line) if line.startswith(b"{") else {}
    return {name: value for name, value in found.items() if name not in ("log_likelihoods", "gradients")}


class Results:
    """A line of JSON for each job, and the tables so far."""

    def __init__(self, folder: Path, name: str) -> None:
        folder.mkdir(parents=True, exist_ok=True)
        self.path = folder / f"{name}.jsonl"
        lines = self.path.read_text().splitlines() if self.path.exists() else []
        self.records: list[Record] = list(map(json.loads, lines))

    def has(self, part: str, job: Job) -> bool:
        asked = part, job.title, job.device
        return any((x["part"], x["title"], x["device"]) == asked and "fault" not in x for x in self.records)

    def add(self, record: Record) -> None:
        self.records.append(record)
        with self.path.open("a") as file:
            print(json.dumps(record), file=file)
        self.path.with_suffix(".md").write_text(self.text(), encoding="utf-8")

    def text(self) -> str:
        machines = dict.fromkeys(record["hardware"] for record in self.records)
        return f"{gpu_tables.tables(self.records)}\n*{'. '.join(machines)}.*\n"


def _waiting(part: str, jobs: list[Job], results: Results) -> list[Job]:
    """Jobs that have failed before go last, so that they cannot hold up the others."""
    has_numba = importlib.util.find_spec("numba") is not None
    left = [job for job in jobs if not results.has(part, job) and (has_numba or "numba" not in job.work)]
    tried = {(x["title"], x["device"]) for x in results.records if x["part"] == part}
    return sorted(left, key=lambda job: (job.title, job.device) in tried)


def _run_part(
    part: str, jobs: list[Job], results: Results, hardware: str, options: argparse.Namespace
) -> None:
    deadline = time.monotonic() + PART_SECONDS
    sizes = {"cells": 1, "duration": 100} if options.quick else {"for_peers": part == "peers"}
    with tempfile.TemporaryDirectory() as folder:
        if fault := run(Job("", "prepare", sizes, CPU), Path(folder), PART_SECONDS / 2).get("fault"):
            raise SystemExit(f"The simulation of the data {fault}.")
        for number, job in enumerate(jobs):
            if (left := deadline - time.monotonic()) < _LEAST_JOB_SECONDS:
                print(f"{part}: no time for {len(jobs) - number} more jobs. Run this part again.", flush=True)
                return
            if options.quick and job.device == GPU:
                job = job._replace(strategy={"accelerated": True, **(job.strategy or {})})
            found = run(job, Path(folder), min(options.limit, left))
            results.add(
                {"part": part, "title": job.title, "device": job.device, "hardware": hardware} | found
            )
            print(
                f"{part}: {job.title} on the {job.device}:",
                "done" if "answers" in found else found,
                flush=True,
            )


def _measure(parts: dict[str, list[Job]], results: Results, options: argparse.Namespace) -> None:
    machine = run(Job("", "hardware", {}), HERE, _LEAST_JOB_SECONDS)
    if "fault" in machine:
        raise SystemExit(f"mljax does not start here: it {machine['fault']}.")
    if machine["backend"] == "cpu" and not options.quick:
        raise SystemExit('JAX finds no GPU. Install ".[cuda]", or try this script on the CPU with --quick.')
    for part in options.parts or parts:
        if jobs := _waiting(part, parts.get(part, []), results):
            _run_part(part, jobs, results, machine["hardware"], options)


def main() -> None:
    parser = pages.parser(__doc__)
    parser.add_argument("parts", nargs="*", metavar="PART", help=f"of {', '.join(gpu_parts.PARTS)}")
    parser.add_argument("--limit", type=float, default=300, help="the most seconds for one job")
    parser.add_argument("--saved", action="store_true", help="run nothing, and show the results in --out")
    parser.add_argument("--quick", action="store_true", help="tiny jobs, for which a CPU stands in")
    options = parser.parse_args()
    if unknown := set(options.parts) - set(gpu_parts.PARTS):
        parser.error(f"no such part: {', '.join(unknown)}. Choose from {', '.join(gpu_parts.PARTS)}.")
    if options.quick and options.docs:
        parser.error("--quick measures nothing that belongs in the manual. Leave out --docs.")
    results = Results(options.out, "gpu-quick" if options.quick else "gpu")
    if not options.saved:
        _measure(gpu_parts.QUICK if options.quick else gpu_parts.PARTS, results, options)
    if not results.records:
        raise SystemExit(f"There are no results in {results.path}.")
    print(results.text())
    if options.docs:
        pages.rewrite("gpu", results.text())
    if gpu_tables.has_faults(results.records):
        raise SystemExit("A job failed or was stopped, or the answers disagree: see the tables.")


if __name__ == "__main__":
    main()

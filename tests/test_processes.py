"""Behaviour that needs processes of its own: devices, clusters, interruption and imports."""

import json
import os
import socket
import subprocess
import sys
import time

import numpy as np
import pytest

STUDY = ["-m", "mljax", "study", "--json", "--iterations", "6"]


@pytest.fixture(scope="module")
def start(tmp_path_factory):
    cache = tmp_path_factory.mktemp("cache")
    started = []

    def launch(*arguments, devices=1, **variables):
        # A proxy would intercept the loopback connection between the processes of a cluster.
        inherited = {name: value for name, value in os.environ.items() if "proxy" not in name.lower()}
        environment = (
            inherited | {"JAX_NUM_CPU_DEVICES": str(devices), "MLJAX_CACHE_DIR": str(cache)} | variables
        )
        command = [sys.executable, *map(str, arguments)]
        started.append(
            subprocess.Popen(
                command, env=environment, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True
            )
        )
        return started[-1]

    yield launch
    for process in started:
        process.kill()


def finish(process):
    out, err = process.communicate(timeout=400)
    assert process.returncode == 0, err
    return out


@pytest.fixture(scope="module")
def unbroken(start):
    return json.loads(finish(start(*STUDY, "--replicates", 200)))["replicates"]


def assert_same_estimates(ours, theirs):
    """The same random numbers, so only rounding differs; it can flip a resampling now and then."""
    assert len(ours) == 30
    for one, other in zip(ours, theirs, strict=False):
        assert one["status"] == other["status"]
        if one["status"] == "ok":
            assert (
                max(abs(one["params"][name] - other["params"][name]) / se for name, se in one["se"].items())
                < 0.2
            )


def test_four_devices(start, unbroken):
    assert_same_estimates(
        json.loads(finish(start(*STUDY, "--replicates", 30, devices=4)))["replicates"], unbroken
    )


def test_two_processes(start, unbroken, tmp_path):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        cluster = {"MLJAX_COORDINATOR": f"127.0.0.1:{probe.getsockname()[1]}", "MLJAX_PROCESSES": "2"}
    arguments = (*STUDY, "--replicates", 30, "--distributed", "--out", tmp_path)
    first, second = map(finish, [start(*arguments, MLJAX_PROCESS_ID=str(k), **cluster) for k in range(2)])
    assert second == ""
    assert_same_estimates(json.loads(first)["replicates"], unbroken)
    assert (tmp_path / "result.json").exists()


def test_killed_study_resumes_to_the_same_result(start, unbroken, tmp_path):
    arguments = (*STUDY, "--replicates", 200, "--checkpoint", tmp_path)
    victim = start(*arguments)
    while len(list(tmp_path.glob("*.npz"))) < 3 and victim.poll() is None:
        time.sleep(0.01)
    victim.kill()
    victim.communicate()
    kept = {path: path.stat().st_mtime_ns for path in tmp_path.glob("*.npz")}
    assert json.loads(finish(start(*arguments)))["replicates"] == unbroken
    assert 3 <= len(kept) < len(list(tmp_path.glob("*.npz")))
    assert all(path.stat().st_mtime_ns == written for path, written in kept.items())


def test_help_and_info_load_neither_jax_nor_unneeded_readers(start, tmp_path):
    np.savetxt(tmp_path / "cell.txt", np.linspace(-70, -60, 100))
    script = (
        "import sys, contextlib, mljax.cli\n"
        "for arguments in (['--help'], ['info', sys.argv[1], '--dt', '0.1']):\n"
        "    with contextlib.suppress(SystemExit): mljax.cli.main(arguments)\n"
        "print({'jax', 'neo', 'pynwb', 'pyabf', 'matplotlib', 'h5py'} & set(sys.modules))"
    )
    shown = finish(start("-c", script, tmp_path / "cell.txt"))
    assert "membrane potential" in shown and shown.endswith("set()\n")


def test_importing_changes_no_global_setting(start):
    script = (
        "import os, jax\n"
        "before = dict(jax.config.values), dict(os.environ)\n"
        "from mljax import *\n"
        "print(before == (dict(jax.config.values), dict(os.environ)))"
    )
    assert finish(start("-c", script)) == "True\n"

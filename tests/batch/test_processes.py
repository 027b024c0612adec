"""Behaviour that needs processes of its own: devices, clusters, interruption and imports."""

import hashlib
import json
import os
import pickle
import shutil
import signal
import socket
import subprocess
import sys
import time
import zlib
from pathlib import Path

import numpy as np
import pytest
from cells import HELD, fast_cell, write_csv
from oracles import FAST

import mljax
from mljax.batch import cache, jax_internals, runtime, stored_programs
from mljax.cli.cluster import bind_address, own_gpu

STUDY = ["-m", "mljax", "study", "--json", "--iterations", "6"]


@pytest.fixture(scope="module")
def start(tmp_path_factory):
    folder = tmp_path_factory.mktemp("cache")
    started = []

    def launch(*arguments, devices=1, **variables):
        # A proxy would intercept the loopback connection between the processes of a cluster.
        inherited = {name: value for name, value in os.environ.items() if "proxy" not in name.lower()}
        environment = (
            inherited | {"JAX_NUM_CPU_DEVICES": str(devices), "MLJAX_CACHE_DIR": str(folder)} | variables
        )
        environment["JAX_DISABLE_MOST_OPTIMIZATIONS"] = "1"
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


def test_a_folder_of_fits_on_two_devices(start, tmp_path):
    traces = [fast_cell(seed=seed) for seed in range(3)]
    for k, trace in enumerate(traces):
        write_csv(tmp_path / f"{k}.csv", trace)
    (tmp_path / "start.json").write_text(json.dumps(dict(FAST)))
    known = ("--params", tmp_path / "start.json", "--start", tmp_path / "start.json")
    fits = json.loads(finish(start("-m", "mljax", "fit", tmp_path, *known, "--json", devices=2)))["fits"]
    for fit, alone in zip(fits, mljax.fit(traces, params=HELD), strict=True):
        assert max(abs(fit["params"][name] - alone.params[name]) / se for name, se in alone.se.items()) < 0.1


def cluster():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        shared = {"MLJAX_COORDINATOR": f"127.0.0.1:{probe.getsockname()[1]}", "MLJAX_PROCESSES": "2"}
    return [shared | {"MLJAX_PROCESS_ID": str(k)} for k in range(2)]


SLOW_SAVE = """
import functools, sys, time
import mljax.cli
mljax.cli.startup.start_jax()
import jax
from mljax.presentation import tagged_json as storage
jax.distributed.initialize = functools.partial(jax.distributed.initialize, shutdown_timeout_seconds=3)
encoded = storage.encoded
storage.encoded = lambda result: time.sleep(4) or encoded(result)
try:
    mljax.cli.main(sys.argv[1:])
finally:
    with open(sys.argv[-1] + f"/gpu-{jax.process_index()}", "w") as file:
        file.write(jax.config.values["jax_cuda_visible_devices"])
"""


@pytest.mark.slow
def test_two_processes_whose_save_outlasts_the_barrier(start, unbroken, tmp_path):
    arguments = ("-c", SLOW_SAVE, *STUDY[2:], "--replicates", 30, "--distributed", "--out", tmp_path)
    first, second = map(finish, [start(*arguments, **variables) for variables in cluster()])
    assert second == ""
    assert_same_estimates(json.loads(first)["replicates"], unbroken)
    assert (tmp_path / "result.json").exists()
    assert [(tmp_path / f"gpu-{k}").read_text() for k in range(2)] == ["0", "1"]


@pytest.mark.slow
def test_two_processes_find_the_same_power_as_one(start, tmp_path):
    model = tmp_path / "leaky.toml"
    model.write_text("parameters = { I = 0.5 }\nleak = { conductance = 0.05, reversal = -70 }")
    amounts = ("--effect", "I=0.3", "--spread", "I=0.1", "--animals", 4, "--cells", 3, "--replicates", 3)
    command = ("-m", "mljax", "power", "--model", model, *amounts, "--json")
    first, second = map(finish, [start(*command, "--distributed", **variables) for variables in cluster()])
    experiment = mljax.Experiment(animals=4, cells=3, effect={"I": 0.3}, spread={"I": 0.1})
    alone = mljax.power(experiment, replicates=3, model=model)
    assert second == "" and alone.status == ["ok"] * 3
    np.testing.assert_allclose(json.loads(first)["effects"], alone.effects, atol=1e-3)


def test_the_first_process_simulates_for_its_report_after_the_others_have_left(start):
    script = (
        "import jax, numpy\n"
        "from mljax.batch import calls, mapping\n"
        "from mljax.cli import cluster\n"
        "task = mapping.Task.of(jax.numpy.sum)\n"
        "asked = [calls.Call(task, (numpy.full(3, k, 'f'),), 1) for k in range(5)]\n"
        "with cluster.shared_work(True) as reports:\n"
        "    within = list(calls.results(asked, None))\n"
        "assert within == [0, 3, 6, 9, 12]\n"
        "if reports: print(list(calls.results(asked, None)) == within, flush=True)"
    )
    processes = [start("-c", script, devices=2, **variables) for variables in cluster()]
    assert list(map(finish, processes)) == ["True\n", ""]


def test_a_cluster_job_stops_on_sigterm(start):
    script = (
        "import os, signal, time\n"
        "from mljax.cli import cluster\n"
        "with cluster.shared_work(True):\n"
        "    os.kill(os.getpid(), signal.SIGTERM)\n"
        "    time.sleep(5)"
    )
    alone = start("-c", script, **cluster()[0] | {"MLJAX_PROCESSES": "1"})
    assert alone.wait(timeout=100) == -signal.SIGTERM


def test_coordinator_listens_where_the_others_can_reach_it():
    assert [bind_address(f"{host}:1") for host in ("node7", "192.0.2.1")] == [None, None]
    assert all(bind_address(f"{host}:1") == f"{host}:1" for host in ("127.0.0.1", "localhost", "[::1]"))
    assert [own_gpu(list("aaba"), k) for k in range(4)] == [0, 1, None, 2]


def test_a_truncated_cache_entry_is_replaced(start, tmp_path):
    def run():
        arguments = ("-m", "mljax", "simulate", tmp_path / "a.csv", "--overwrite")
        return start(*arguments, MLJAX_CACHE_DIR=str(tmp_path / "cache")).communicate()[1]

    run()
    entry = max((tmp_path / "cache").iterdir(), key=lambda path: path.stat().st_size)
    entry.write_bytes(entry.read_bytes()[:100])
    assert run().startswith("Wrote") and entry.stat().st_size > 100


def test_a_stored_program_runs_in_a_new_process(start, tmp_path):
    """It has not loaded LAPACK. And a program from JAX's own cache would be stored without its kernels."""
    script = (
        "import logging, sys, mljax, numpy\n"
        "mljax.configure(cache=sys.argv[1])\n"
        "from jax.numpy import linalg\n"
        "from mljax.batch import mapping\n"
        "logging.basicConfig(level='INFO', stream=sys.stdout)\n"
        "print(mapping.run_one(linalg.cholesky, numpy.array([[4, 2], [2, 10]], 'f')).ravel())"
    )
    shown = [finish(start("-c", script, tmp_path))]
    next(tmp_path.glob("*.program")).unlink()
    shown += [finish(start("-c", script, tmp_path)) for _ in range(2)]
    assert ["Compiling" in one for one in shown] == [True, True, False]
    assert all(one.endswith("[2. 0. 1. 3.]\n") for one in shown)


def test_a_stored_program_without_results_runs_again_on_two_devices(start, tmp_path):
    """Such as SAEM's guide, for a proposal that needs none. JAX compiles it for only one device."""
    script = (
        "import logging, sys, mljax, numpy\n"
        "mljax.configure(cache=sys.argv[1])\n"
        "from mljax.batch import layouts, mapping\n"
        "logging.basicConfig(stream=sys.stdout)\n"
        "logging.getLogger('mljax').setLevel('INFO')\n"
        "def nothing(_): return ()\n"
        "layout = layouts.Layout(devices=2, lanes=1)\n"
        "print(mapping.launch(mapping.Task.of(nothing), layout, 2, (numpy.ones(2, 'f'),)))"
    )
    first, again = (finish(start("-c", script, tmp_path, devices=2)) for _ in range(2))
    assert "Compiling" in first and again == "()\n"


CHOLESKY = (
    "import logging, sys, mljax, numpy\n"
    "mljax.configure()\n"
    "from jax.numpy import linalg\n"
    "from mljax.batch import mapping\n"
    "logging.basicConfig(stream=sys.stdout)\n"
    "logging.getLogger('mljax').setLevel('INFO')\n"
    "print(mapping.run_one(linalg.cholesky, numpy.array([[4, 2], [2, 10]], 'f')).ravel())"
)


@pytest.mark.parametrize("field", ["executable", "layout"])
def test_a_stored_program_that_does_not_load_is_compiled_again(start, tmp_path, field):
    """Its checksum is right, as when another driver or library wrote it."""
    finish(start("-c", CHOLESKY, MLJAX_CACHE_DIR=str(tmp_path)))
    (path,) = tmp_path.glob("*.program")
    stored = stored_programs.read(path)
    foreign = (
        pickle.dumps(stored._replace(executable=b"other")) if field == "executable" else b"cgone\nName\n."
    )
    content = zlib.compress(foreign)
    path.write_bytes(hashlib.sha256(content).digest() + content)
    shown = [finish(start("-c", CHOLESKY, MLJAX_CACHE_DIR=str(tmp_path))) for _ in range(2)]
    assert ["Compiling" in one for one in shown] == [True, False]
    assert all(one.endswith("[2. 0. 1. 3.]\n") for one in shown)


def test_it_runs_without_each_private_name_of_jax(start, tmp_path):
    script = (
        "import sys, warnings, jax, numpy, mljax\n"
        "from mljax.batch import compiler_options, jax_internals, mapping, runtime\n"
        "from mljax.cli import cluster\n"
        "usual = dict(jax_internals.NAMES)\n"
        "for number, (key, name) in enumerate(usual.items()):\n"
        "    for lost in (name + '_gone', 'jax._src.gone:name'):\n"
        "        jax_internals.NAMES = usual | {key: lost}\n"
        "        compiler_options._allow_extra_options.cache_clear()\n"
        "        runtime.start_cache(sys.argv[1])\n"
        "        for _ in range(2):\n"
        "            mapping._plain_program.cache_clear()\n"
        "            assert mapping.run_one(jax.numpy.sum, numpy.ones(number, 'f')) == number\n"
        "with warnings.catch_warnings(record=True) as caught: cluster._share_gpus(2, 0)\n"
        "print(caught[0].message)"
    )
    assert "CUDA_VISIBLE_DEVICES" in finish(start("-c", script, tmp_path, XLA_FLAGS=""))


def test_private_names_stand_in_one_file_and_this_jax_has_them():
    package = Path(mljax.__file__).parent
    users = [path.name for path in package.rglob("*.py") if "jax._src" in path.read_text(encoding="utf-8")]
    assert users == ["jax_internals.py"]
    if runtime.is_tried_version():
        # There is no coordinator outside a cluster.
        assert [key for key in jax_internals.NAMES if jax_internals.find(key) is None] == ["coordinator"]


@pytest.mark.parametrize("variable", ["JAX_COMPILATION_CACHE_DIR", "MLJAX_CACHE_DIR"])
def test_a_remote_cache_is_left_to_jax(monkeypatch, tmp_path, variable):
    monkeypatch.chdir(tmp_path)
    monkeypatch.delenv("MLJAX_CACHE_DIR")
    monkeypatch.setenv(variable, "gs://bucket/cache")
    assert cache.usable_place(None) == ("gs://bucket/cache", False) and not any(tmp_path.iterdir())


@pytest.mark.parametrize("variable", ["JAX_COMPILATION_CACHE_DIR", "MLJAX_CACHE_DIR"])
def test_another_environments_entries_stay(start, tmp_path, variable):
    """It may compress by another library. In JAX's own folder, it may also be writing just now."""
    ours = jax_internals.find("compress")(os.urandom(200))
    other = b"\x28\xb5\x2f\xfd" + ours if ours.startswith(b"x") else zlib.compress(b"other")
    for name, content in {"whole": ours, "other": other, "cut": ours[:50]}.items():
        (tmp_path / f"{name}-cache").write_bytes(content)
    script = (
        "import os, sys, mljax\n"
        "del os.environ['MLJAX_CACHE_DIR']\n"
        "os.environ[sys.argv[1]] = sys.argv[2]\n"
        "mljax.configure()"
    )
    finish(start("-c", script, variable, tmp_path))
    left = {path.name for path in tmp_path.glob("*-cache")}
    assert left == {"whole-cache", "other-cache", *["cut-cache"] * variable.startswith("JAX")}


def test_an_empty_cache_variable_switches_every_cache_off(start, tmp_path):
    (tmp_path / "cache").mkdir()
    variables = {"MLJAX_CACHE_DIR": "", "JAX_COMPILATION_CACHE_DIR": str(tmp_path / "cache")}
    variables["JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS"] = "0"
    finish(start("-m", "mljax", "simulate", tmp_path / "a.csv", **variables))
    assert not any((tmp_path / "cache").iterdir())


def test_code_edited_after_the_import_is_not_cached(start, tmp_path):
    shutil.copytree(Path(mljax.__file__).parent, tmp_path / "mljax", ignore=shutil.ignore_patterns("*.pyc"))
    script = (
        f"import sys; sys.path.insert(0, {str(tmp_path)!r})\n"
        "import mljax, numpy\n"
        "from mljax.batch import mapping\n"
        "if sys.argv[1] == 'edit': print('# later', file=open(mljax.__file__, 'a'), flush=True)\n"
        "mapping.run_one(numpy.ndim, numpy.ones(1))"
    )
    for action, programs in (("edit", 0), ("keep", 1)):
        finish(
            start(
                "-c", script, action, MLJAX_CACHE_DIR=str(tmp_path), JAX_COMPILATION_CACHE_DIR=str(tmp_path)
            )
        )
        assert len(list(tmp_path.glob("*.program"))) == programs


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


def test_configure_gives_python_the_cores_and_the_cache(start, tmp_path):
    script = (
        "import sys, warnings, mljax\n"
        "warnings.simplefilter('error')\n"
        "show = warnings.showwarning\n"
        "mljax.configure(cores=3, cache=sys.argv[1])\n"
        "assert warnings.showwarning is show\n"
        "import jax\n"
        "mljax.simulate(duration=10)\n"
        "mljax.configure(cache=sys.argv[1])\n"
        "print(jax.device_count())\n"
        "try: mljax.configure(cores=2)\n"
        "except UserWarning as late: print(late)"
    )
    assert finish(start("-c", script, tmp_path / "kept")).startswith("3\nJAX has started already")
    assert any((tmp_path / "kept").iterdir())


@pytest.mark.parametrize("options", [{"cores": 0}, {"cores": 2.5}, {"cores": 10**6}, {"cache": 3}])
def test_configure_refuses_nonsense(options):
    with pytest.raises(mljax.OptionError, match=next(iter(options))):
        mljax.configure(**options)


def test_without_configure_our_options_reach_our_programs_and_no_others(start):
    """Every JAX makes one kernel of so small a loop, unless it is told not to."""
    script = (
        "import os, jax\n"
        "from mljax.batch import programs, runtime\n"
        "runtime._LOOP_OPTIONS = ('xla_cpu_small_while_loop_byte_threshold=0',)\n"
        "loop = lambda x: jax.lax.fori_loop(0, 9, lambda _, x: jax.numpy.sin(x[::-1]), x)\n"
        "shape = jax.ShapeDtypeStruct((5,), 'f')\n"
        "ours = programs.start(loop, 'loop', [shape], None).compiled()\n"
        "theirs = jax.jit(lambda x: loop(x)).lower(shape).compile()\n"
        "print([x.as_text().count('xla_cpu_small_call') for x in (ours, theirs)], os.environ['XLA_FLAGS'])"
    )
    assert finish(start("-c", script, XLA_FLAGS="")) == "[0, 1] \n"

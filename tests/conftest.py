import gc
import json
import os
import tempfile

import pytest

# Before JAX is imported: the command line's settings, without the user's cache. On one device a single
# fit and a folder share their compiles; test_processes.py runs on several.
os.environ["JAX_NUM_CPU_DEVICES"] = "1"
os.environ["MLJAX_CACHE_DIR"] = ""

# Compiling is most of the tests' time.
os.environ.setdefault("XLA_FLAGS", "--xla_backend_optimization_level=1")

# The workers share what they compile, in a folder that goes when the run ends.
if "MLJAX_TEST_CACHE" not in os.environ:
    _cache = tempfile.TemporaryDirectory(ignore_cleanup_errors=True)
    os.environ["MLJAX_TEST_CACHE"] = _cache.name

from mljax.cli import main, startup

startup.start_jax()

import jax  # noqa: E402

jax.config.update("jax_compilation_cache_dir", os.environ["MLJAX_TEST_CACHE"])
jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.1)
jax.config.update("jax_traceback_in_locations_limit", 0)
jax.config.update("jax_numpy_rank_promotion", "raise")
jax.config.update("jax_numpy_dtype_promotion", "strict")

# Tracing makes millions of short-lived objects, and collecting so often would take a tenth of the time.
gc.set_threshold(100_000, 20, 100)

SLOWEST = """accelerator_path project general_fits tracking processes filters population general_filters
estimators compare heavy_tails clamp_fits study match fit synapses any_neuron cli posterior inputs code_paths
calcium interruptions published optional_channels prediction_guards model formulas"""


def pytest_collection_modifyitems(items):
    """The slow files go first, so that the workers finish together."""
    places = {f"test_{name}": place for place, name in enumerate(SLOWEST.split())}
    items.sort(key=lambda item: places.get(item.path.stem, len(places)))


class Outcome:
    def __init__(self, code, out, err):
        self.code, self.out, self.err = code, out, err

    @property
    def json(self):
        return json.loads(self.out, parse_constant=lambda name: pytest.fail(f"{name} is not strict JSON"))


@pytest.fixture
def cli(capsys, tmp_path, monkeypatch):
    """Runs the command line in this process, which shares compiles, from an empty folder."""
    monkeypatch.chdir(tmp_path)

    def run(*arguments):
        with pytest.raises(SystemExit) as stop:
            main([str(argument) for argument in arguments])
        return Outcome(stop.value.code or 0, *capsys.readouterr())

    return run


@pytest.fixture
def accelerated():
    """The accelerator's path, on the CPU."""
    from mljax.numerics import strategy

    with strategy.using(accelerated=True):
        yield


@pytest.fixture
def unoptimised():
    """For a test that compiles much and computes little."""
    jax.config.update("jax_disable_most_optimizations", True)
    yield
    jax.config.update("jax_disable_most_optimizations", False)

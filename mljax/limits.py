"""The largest sizes that a call may ask for. docs/reference.md lists them."""

from mljax.errors import OptionError

# Five minutes at 10 kHz. A fit's memory grows by about 1.5 kB a sample.
SAMPLES = 3_000_000
MEASUREMENT_NOISE_MV = 100
JUNCTION_POTENTIAL_MV = 50
ACCESS_MOHM = 10_000
FILTER_KHZ = 1000
SETTLING_MS = 1000
STEP_MS = (1e-6, 1e4)

RETURNED_VALUES = 500_000_000
SUBSTEPS = 1_000_000
SIMULATOR_STEPS = 10**10
CLAMP_STEPS = 20_000_000
PARTICLE_STEPS = 10**12
WORKING_BYTES = 16 * 2**30
MEMORY_MIB = 2**24
CORES = 4096

REPLICATES = 10_000_000
DESIGNS = 10_000
RESAMPLES = 10_000
DRAWS = 1_000_000
CHAINS = 4096
ITERATIONS = 100_000
STARTS = 1024
PARTICLES = 2**22
RESAMPLE_EVERY = 10_000
GATE_PATHS = 100_000
PROFILE_POINTS = 1000
SETTINGS_FILE_BYTES = 2**20
WORKBOOK_BYTES = 2**30

RECORDINGS = 10_000  # in one population
EXPERIMENT_SAMPLES = 200_000_000  # of a simulated one, whose recordings are all in memory at once
TERMS = 32
POPULATION_VALUES = 50_000_000
TABLE_BYTES = 2**22

MODEL_PARTS = 256
POOLS = 2
HIDDEN_STATES = 24
GATE_POWER = 8
FILTER_SUBSTEPS = 1000
TRACKING_SUBSTEPS = 10

FORMULA_CHARACTERS = 8000
FORMULA_SIZE = 1000
FORMULA_DEPTH = 48
NEUROML_FILES = 256
NEUROML_BYTES = 2**24
NEUROML_DEPTH = 32

MATCHED_SECONDS = 150
MATCHED_SWEEPS = 32
COMPARED_SECONDS = 60  # of each recording, in each clamp
COMPARED_SWEEPS = 12
CHECKS = 1000
STIMULUS_MS = 60_000
STIMULUS_SEARCH = 4096  # candidates, rounds or draws
STIMULUS_SECONDS = 10_000  # that one round simulates
PREDICTED_PATHS = 200
SIMULATED_SWEEPS = 1000


def require_within(size: float, limit: int, what: str, remedy: str) -> None:
    if not size <= limit:
        raise OptionError(f"This asks for {size:.3g} {what}, and the limit is {limit:,}. {remedy}.")


def require_step(dt: float) -> None:
    low, high = STEP_MS
    if not low <= dt <= high:
        raise OptionError(f"The time step must lie from {low:g} to {high:g} ms, not {dt:g}. Check its unit.")


def require_memory(size: int) -> None:
    require_within(
        size / 2**30,
        WORKING_BYTES // 2**30,
        "GiB of working memory for one trace",
        "Use a shorter trace, or fewer starts or particles",
    )


def require_particle_steps(steps: int) -> None:
    require_within(
        steps,
        PARTICLE_STEPS,
        "particle steps for one trace",
        "Use fewer particles, iterations, paths or samples",
    )

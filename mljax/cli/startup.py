"""What the command line does before it loads JAX."""

import atexit
import gc
import sys

from mljax.batch import runtime


def start_jax() -> None:
    """A program that calls `main` with JAX loaded keeps its own settings."""
    if "jax" in sys.modules:
        return
    # Importing and tracing make millions of objects. Looking for garbage among them would take a tenth
    # of a short job, and so would the last look at the exit.
    gc.set_threshold(200_000, 20, 100)
    atexit.register(gc.freeze)
    runtime.start_devices()
    runtime.start_cache()

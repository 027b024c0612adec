"""Time a command and take its peak memory.

A child's peak counts that of the process it was forked from, so this small script stands between.
"""

import json
import resource
import subprocess
import sys
import time
from collections.abc import Mapping, Sequence
from typing import Any


def measured(command: Sequence[Any], environment: Mapping[str, str]) -> tuple[str, dict[str, float]]:
    """What the command printed, and its `seconds` and `peak_mib`."""
    done = subprocess.run(
        [sys.executable, __file__, *command], env=environment, capture_output=True, text=True
    )
    if done.returncode:
        raise SystemExit(done.stderr)
    printed, _, cost = done.stdout.rstrip().rpartition("\n")
    return printed, json.loads(cost)


if __name__ == "__main__":
    begin = time.perf_counter()
    subprocess.run(sys.argv[1:], check=True)
    seconds, peak = time.perf_counter() - begin, resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss
    print(json.dumps({"seconds": seconds, "peak_mib": peak / (2**20 if sys.platform == "darwin" else 2**10)}))

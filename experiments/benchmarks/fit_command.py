"""The wall-clock time of `diffmech fit FILE`, with an empty and with a warm compilation cache.

python experiments/benchmarks/fit_command.py FILE
"""

import os
import subprocess
import sys
import tempfile
import time

import jax


def seconds(file: str, cache: str) -> float:
    command = [sys.executable, "-m", "diffmech", "fit", file]
    start = time.perf_counter()
    subprocess.run(
        command, env=os.environ | {"XDG_CACHE_HOME": cache}, check=True, capture_output=True
    )
    return time.perf_counter() - start


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as cache:
        cold, *warm = (seconds(sys.argv[1], cache) for _ in range(4))
    print(f"jax {jax.__version__}: cold {cold:.1f} s, warm {sorted(warm)[1]:.1f} s (median of 3)")

"""The peak memory of `diffpsf deconvolve` on a volume four times its budget. Linux only."""

import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

BUDGET = 128e6
FLAGS = (
    "--na 1.2 --wavelength 520nm --n-immersion 1.33 --pixel 100nm --z-step 250nm "
    f"--psf-shape 9,17,17 --iterations 3 --memory {BUDGET / 1e6:g}MB"
)


def peak(folder, shape):
    """The most memory that the command holds, in bytes, and its seconds."""
    source = Path(folder, f"{shape[1]}.npy")
    volume = np.lib.format.open_memmap(source, "w+", np.float32, shape)
    volume[:] = np.random.default_rng(0).poisson(50, shape[1:])
    del volume
    command = [
        sys.executable,
        "-m",
        "diffpsf",
        "deconvolve",
        source,
        "-o",
        source.with_suffix(".zarr"),
    ]
    start, most = time.perf_counter(), 0
    with subprocess.Popen(
        [*command, *FLAGS.split()],
        env=os.environ | {"DIFFPSF_CACHE": ""},
        stdout=subprocess.DEVNULL,
    ) as run:
        while run.poll() is None:
            lines = Path(f"/proc/{run.pid}/status").read_text().splitlines()
            most = max([most, *(1024 * int(line.split()[1]) for line in lines if "VmHWM" in line)])
            time.sleep(0.05)
    assert run.returncode == 0
    return most, time.perf_counter() - start


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        (idle, _), (busy, seconds) = peak(folder, (9, 20, 20)), peak(folder, (32, 2000, 2000))
    print(f"Python, JAX and a tiny volume: {idle / 1e6:.0f} MB")
    print(
        f"512 MB volume, {BUDGET / 1e6:.0f} MB budget: "
        f"{(busy - idle) / 1e6:.0f} MB more, {seconds:.0f} s"
    )

"""The peak memory of `diffpsf deconvolve` on a volume four times its budget."""

import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
from common import resident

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
    ) as job:
        while job.poll() is None:
            most = max(most, resident("VmHWM", job.pid))
            time.sleep(0.05)
    assert job.returncode == 0
    return most, time.perf_counter() - start


def run(_):
    with tempfile.TemporaryDirectory() as folder:
        (idle, _), (busy, seconds) = peak(folder, (9, 20, 20)), peak(folder, (32, 2000, 2000))
    print(
        f"\nA 512 MB volume with `--memory {BUDGET / 1e6:g}MB` takes {seconds:.0f} s, and peaks "
        f"{(busy - idle) / 1e6:.0f} MB above the {idle / 1e6:.0f} MB that a tiny one takes."
    )
    return []

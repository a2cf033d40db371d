"""The paper's case, and measures that are fair on a noisy machine."""

import json
import subprocess
import sys
import time
from importlib import metadata
from pathlib import Path
from typing import NamedTuple

import jax
import numpy as np

import diffpsf as dp

NA, WAVELENGTH, N_IMMERSION = 1.2, 0.51, 1.33
GRID = dp.Grid((65, 127, 127), (0.1, 0.083, 0.083))
ABERRATION = {5: 0.03, 6: -0.02, 7: 0.02, 8: -0.03, 11: 0.02}


class Target(NamedTuple):
    """What diffpsf aims for, and what this run measured."""

    aim: str
    measured: str
    met: bool


def microscope(polarization):
    return dp.Microscope(NA, WAVELENGTH, N_IMMERSION, polarization=polarization)


def installed(package):
    return any(found.name.lower() == package.lower() for found in metadata.distributions())


def error(psf, reference):
    """Relative square error after one least-squares scale, since the peers scale their own way."""
    psf, reference = np.asarray(psf, float), np.asarray(reference, float)
    psf = psf * np.vdot(psf, reference) / np.vdot(psf, psf)
    return float(np.sum((psf - reference) ** 2) / np.sum(reference**2))


def timed(call, *arguments, **options):
    """The call's result and its seconds."""
    start = time.perf_counter()
    return jax.block_until_ready(call(*arguments, **options)), time.perf_counter() - start


def race(contestants, rounds=7, seconds=0.2):
    """Median seconds per call, after warming up. Turns alternate, so that drift hits all alike.

    Those that take over a second sit out the later rounds.
    """
    times = {name: [] for name in contestants}
    for turn in range(rounds + 1):
        for name, call in contestants.items():
            if turn > 2 and times[name][-1] > 1:
                continue
            end = time.perf_counter() + seconds
            while time.perf_counter() < end:
                elapsed = timed(call)[1]
                times[name] += [elapsed] if turn else []
    return {name: float(np.median(values)) for name, values in times.items()}


def resident(kind, process="self"):
    """A process's memory in bytes: "VmRSS" now, or "VmHWM" at its peak. Linux only."""
    lines = Path(f"/proc/{process}/status").read_text().splitlines()
    return sum(1024 * int(line.split()[1]) for line in lines if line.startswith(kind))


def with_peak_memory(call):
    """The call's seconds, and the most bytes that it adds to the process, its result included."""
    Path("/proc/self/clear_refs").write_text("5")
    before = resident("VmRSS")
    return timed(call)[1], resident("VmHWM") - before


def in_new_process(function, *arguments):
    """A benchmark module's `function`, with nothing compiled or allocated before it."""
    call = f"{function.__module__}.{function.__name__}(*{arguments!r})"
    program = f"import json, {function.__module__}; print(json.dumps({call}))"
    output = subprocess.check_output([sys.executable, "-c", program], cwd=Path(__file__).parent)
    return json.loads(output.splitlines()[-1])


def duration(seconds):
    digits = float(f"{seconds:.3g}" if seconds >= 0.01 else f"{seconds:.2g}")
    return f"{digits:g} s" if digits >= 1 else f"{1e3 * digits:g} ms"


def table(header, rows):
    """Prints a Markdown table."""
    print()
    for row in (header, ["---"] * len(header), *rows):
        print("| " + " | ".join(map(str, row)) + " |", flush=True)

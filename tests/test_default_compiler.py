"""Each method's accuracy with the compiler settings that users get.

The other tests switch most of XLA's optimisation off, to compile faster. The optimiser may reorder
float32 arithmetic, so this file runs itself as a new process in which nothing is switched off.
"""

import os
import subprocess
import sys
from pathlib import Path

import jax
import pytest

from . import test_contract

METHODS = ["Polar", "RichardsWolf", "GibsonLanni", "SPCZT", "SPFFT", "FShell", "SincR"]


@pytest.mark.slow
def test_each_method_meets_its_contract_with_full_optimisation():
    environment = {k: v for k, v in os.environ.items() if not k.startswith(("JAX_", "XLA_"))}
    command = [sys.executable, "-m", __name__]
    root = Path(__file__).parents[1]
    run = subprocess.run(command, cwd=root, env=environment, capture_output=True, text=True)
    assert run.returncode == 0, run.stdout + run.stderr
    assert run.stdout.split() == METHODS


if __name__ == "__main__":
    assert not jax.config.values.get("jax_disable_most_optimizations")
    for name in METHODS:
        test_contract.test_layers_and_aberrations_in_float32(name)
        print(name)
    assert "XLA_FLAGS" not in os.environ

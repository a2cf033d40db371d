"""One PSF on the paper's grid: error, time, first call and memory, beside the peers."""

import functools
import importlib
import math
import sys
from pathlib import Path

import contestants
import jax
import jax.numpy as jnp
import plots
from common import Target, duration, error, in_new_process, race, table, with_peak_memory
from contestants import PEERS, POLARIZED, SYMMETRIC, UNPOLARIZED, Entry

# The reference is the tests' plain float64 integral, which shares no code with the package.
sys.path.append(str(Path(__file__).parents[1] / "tests"))
import oracle

_PAPERS_ERROR = 1.9e-6


def first_call(*entry):
    """Set-up and first call, with any compiling, but without imports."""
    modules = {
        "psf-generator": "psf_generator.propagators",
        "faser": "faser.generators.vectorial.stephane.rust_backend",
        "pyotf": "pyotf.otf",
        "psfmodels": "psfmodels",
    }
    importlib.import_module(modules.get(entry[1], "scipy.linalg"))
    contestants.optics(entry[0])
    return with_peak_memory(lambda: contestants.build(Entry(*entry))())


def product_flops(jaxpr):
    """The operations in a program's matrix products, with those in loops counted each time."""
    total = 0
    for step in jaxpr.eqns:
        if step.primitive.name == "dot_general":
            left, result = step.invars[0].aval, step.outvars[0].aval
            summed = math.prod(left.shape[i] for i in step.params["dimension_numbers"][0][0])
            total += (8 if result.dtype.kind == "c" else 2) * summed * result.size
        inner = (value for value in step.params.values() if hasattr(value, "eqns"))
        total += step.params.get("length", 1) * sum(map(product_flops, inner))
    return total


def run(folder):
    built = {entry: contestants.build(entry) for entry in contestants.entries()}
    shown = [
        entry
        for entry in built
        if entry in contestants.entries(first_only=True)
        or entry == Entry(POLARIZED, "psf-generator", 257)
    ]
    references = {
        case: oracle.psf(*contestants.optics(case), 80, 192)
        for case in (POLARIZED, UNPOLARIZED, SYMMETRIC)
    }
    errors = {entry: error(call(), references[entry.case]) for entry, call in built.items()}

    square, product = jnp.ones((2048, 2048)), jax.jit(lambda a: jnp.dot(a, a, precision="highest"))
    forward = race({**built, "product": lambda: product(square)})
    rate = 2 * len(square) ** 3 / forward["product"]
    by_modes = {e: call for e in shown if (call := contestants.gradient(built[e]))}
    by_leaves = {
        e._replace(setting="leaves"): functools.partial(contestants.by_every_leaf, built[e])
        for e in by_modes
        if e.program == "Polar"
    }
    gradients = race(by_modes | by_leaves)
    errors |= {e: errors[e._replace(setting=1)] for e in by_leaves}

    def row(entry):
        first, memory = in_new_process(first_call, *entry)
        share = ""
        if entry.program not in PEERS:
            flops = product_flops(jax.make_jaxpr(lambda model: model())(built[entry]))
            share = f"{flops / forward[entry] / rate:.0%}"
        times = (duration(t[entry]) if entry in t else "" for t in (forward, gradients))
        cells = *times, duration(first), f"{memory / 1e6:.0f} MB", share
        return entry.case, contestants.label(entry), f"{errors[entry]:.0e}", *cells

    print(f"\nA large float32 matrix product runs at {rate / 1e9:.0f} GFLOP/s.")
    header = (
        "error",
        "forward",
        "value and gradient",
        "first call",
        "peak memory",
        "share of the product rate",
    )
    table(("pupil", "program", *header), [row(entry) for entry in shown])
    plots.error_against_time({e: errors[e] for e in built}, forward, folder / "speed.png")
    return list(_targets(errors, forward, gradients))


def _targets(errors, forward, gradients):
    def faster(what, ours, peer, times, factor, limit):
        if peer in times:
            ratio = times[peer] / times[ours]
            measured = f"{ratio:.0f}×, with error {errors[ours]:.0e} against {errors[peer]:.0e}"
            met = ratio >= factor and errors[ours] <= min(limit, errors[peer])
            yield Target(f"{what}: {factor}× {contestants.label(peer)}", measured, met)

    for case, state in ((POLARIZED, "x-polarized"), (UNPOLARIZED, "unpolarized")):
        pair = Entry(case, "Polar", 1), Entry(case, "psf-generator", 129)
        yield from faster(f"`Polar`, {state}, forward", *pair, forward, 35, 1e-8)
        yield from faster(f"`Polar`, {state}, value and gradient", *pair, gradients, 25, 1e-8)
        pair = Entry(case, "Polar", "leaves"), pair[1]
        yield from faster(f"`Polar`, {state}, gradient by every leaf", *pair, gradients, 20, 1e-8)
    pair = Entry(POLARIZED, "SPCZT", 1), Entry(POLARIZED, "psf-generator", 257)
    yield from faster("`SPCZT`", *pair, forward, 5, _PAPERS_ERROR)
    pair = Entry(SYMMETRIC, "RichardsWolf", 1), Entry(SYMMETRIC, "psfmodels", 1)
    yield from faster("`RichardsWolf`", *pair, forward, 30, 1e-8)

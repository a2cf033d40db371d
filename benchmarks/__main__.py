"""Runs diffpsf beside the peers that are installed. Prints Markdown tables, and draws pictures."""

import argparse
import importlib
import os
import platform
import sys
from importlib.metadata import version
from pathlib import Path

import jax
from common import installed, table

SECTIONS = {
    "psf": "psf_speed",
    "accuracy": "accuracy",
    "growth": "growth",
    "fit": "fit_speed",
    "estimator": "estimator",
    "release": "fit_release",
    "statistics": "fit_statistics",
    "verdicts": "fit_verdicts",
    "advice": "fit_advice",
    "deconvolution": "deconvolution_speed",
    "tiles": "tiled_memory",
    "localisation": "localisation",
    "torch": "torch_step",
    "studies": "studies",
}
PEERS = ("psf-generator", "psfmodels", "pyotf", "faser", "RedLionfish", "smappy-smlm")
NEEDS = {"localisation": "smappy-smlm", "torch": "torch"}


def main():
    parser = argparse.ArgumentParser("python benchmarks", description=__doc__)
    parser.add_argument("sections", nargs="*", help=f"any of {', '.join(SECTIONS)}; all by default")
    parser.add_argument("-o", "--output", type=Path, default="benchmark-plots", help="for pictures")
    arguments = parser.parse_args()
    if unknown := set(arguments.sections) - set(SECTIONS):
        parser.error(f"there is no section {unknown.pop()!r}; choose from {', '.join(SECTIONS)}")
    if not Path("/proc/self/clear_refs").exists():
        parser.error("memory is read from /proc, so this needs Linux")
    arguments.output.mkdir(parents=True, exist_ok=True)

    present = [f"{name} {version(name)}" for name in ("jax", "torch", *PEERS) if installed(name)]
    machine = f"{jax.devices()[0].device_kind}, {os.cpu_count()} cores"
    print(f"{machine}, Python {platform.python_version()}, {', '.join(present)}")
    if absent := [name for name in PEERS if not installed(name)]:
        print(f"Left out, since not installed: {', '.join(absent)}. See benchmarks/README.md.")

    targets = []
    for section in arguments.sections or SECTIONS:
        print(f"\n## {section}", flush=True)
        if section in NEEDS and not installed(NEEDS[section]):
            print(f"Left out, since it needs {NEEDS[section]}.")
            continue
        targets += importlib.import_module(SECTIONS[section]).run(arguments.output)
    if targets:
        print("\n## targets")
        rows = [(aim, measured, "yes" if met else "**no**") for aim, measured, met in targets]
        table(("target", "measured", "met"), rows)
    return int(not all(target.met for target in targets))


if __name__ == "__main__":
    sys.exit(main())

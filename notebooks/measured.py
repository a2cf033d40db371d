"""The public bead stacks that the notebooks use."""

import os
from pathlib import Path

# Each file's GitHub repository, commit and folder, and its SHA-256.
SOURCES = {
    "beads/air085/psf_wl520nm_z300nm_x130nm_na0.85_n1.0.tif": (
        "david-hoffman/pyotf/d641ff6cde1fac6e77ff2d47629d981831a75912/fixtures",
        "fe6a6128831395346f53df7a3ffbda346b26c8e77f16017a8ed7485cf9fca5ac",
    ),
    "beads/oil147/bead180_oil.tif": (
        "imphys/vecfitcpu_vortex/5ae8852d84b78a84c05d16b952f0351231bcfc46/read/bead",
        "46c2ae467e2eeaabe5c33d759b7351d37561ed124334aa6edd391604a920b3d0",
    ),
}


def path(stack):
    """The file of "air085" or "oil147": in DIFFPSF_DATA if that is set, or else downloaded once."""
    name = next(name for name in SOURCES if name.split("/")[1] == stack)
    if "DIFFPSF_DATA" in os.environ:
        return Path(os.environ["DIFFPSF_DATA"], name)
    import pooch

    folder, digest = SOURCES[name]
    url = f"https://raw.githubusercontent.com/{folder}/{Path(name).name}"
    return Path(pooch.retrieve(url, digest, Path(name).name, pooch.os_cache("diffpsf-data")))

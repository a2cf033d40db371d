"""Finding beads in raw stacks, cutting out their windows, and estimating the noise."""

"""From raw stacks to windows of photons around each bead, and a start for the fit."""

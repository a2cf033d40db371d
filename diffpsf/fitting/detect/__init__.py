"""Bead detection in raw stacks, the windows around the beads, and estimates of the camera's noise."""

"""The steps of a fit, each from a state to a state. They join the beads to the solver."""

"""A network that finishes what the solver has begun, trained on simulated samples."""

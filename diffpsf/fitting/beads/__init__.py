"""The fit of one pupil to beads: its model, priors, starting point, optimisation and uncertainty."""

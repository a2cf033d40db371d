"""The fit of one pupil to beads: its model, its start, its rounds of `fit_model`, and its errors."""

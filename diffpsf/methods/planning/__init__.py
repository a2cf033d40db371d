"""The range of optics that a sampling is chosen for, and the check that values stay inside it."""

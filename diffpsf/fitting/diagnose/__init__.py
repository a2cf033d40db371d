"""Whether a finished fit can be trusted, and if not, why."""

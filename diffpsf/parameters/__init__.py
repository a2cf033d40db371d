"""Which values of a model are free, shared or frozen, with their scales and priors."""

"""The objective, its optimiser and its errors. It knows nothing of how beads were found."""

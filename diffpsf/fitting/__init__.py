"""Phase retrieval: from bead stacks to the pupil. Arrays in, a result object out."""

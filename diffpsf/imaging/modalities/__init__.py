"""Microscopes that combine several beams or colours, composed from the PSFs of any method."""

"""Microscopes that combine several beams or colours, composed from any method."""

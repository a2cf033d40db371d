"""Work from file to file, in tiles and on a cluster if need be."""

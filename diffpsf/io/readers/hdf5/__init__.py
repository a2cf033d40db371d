"""HDF5, and the layouts that programs give it."""

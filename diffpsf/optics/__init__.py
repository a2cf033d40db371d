"""The microscope, pupil, emitter and voxel grid, and the vector field that results in the pupil."""

"""What is imaged, through what, and the vector field that results in the pupil."""

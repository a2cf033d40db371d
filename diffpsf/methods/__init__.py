"""The ways from a pupil to a PSF, one per file, behind the abstract class `Method`."""

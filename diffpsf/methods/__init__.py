"""The methods that compute a PSF from a pupil, and the abstract class `Method` that they implement."""

"""The methods for pupils with rotational symmetry."""

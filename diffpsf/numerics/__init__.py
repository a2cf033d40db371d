"""Special functions, transforms and quadrature rules. No optics."""

"""Special functions, transforms, quadrature rules and JAX utilities that know nothing of optics."""

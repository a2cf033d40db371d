"""The likelihood, solvers and covariance for any model. This package knows nothing of microscopes."""

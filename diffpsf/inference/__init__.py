"""The likelihood, solvers and covariance for any model. It knows nothing of microscopes."""

"""The paper's four methods, which sample the pupil on a Cartesian grid."""

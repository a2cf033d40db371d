"""The Cartesian methods of Miora et al., *Calculating point spread functions: methods, pitfalls and
solutions*. Algorithm and step numbers refer to that paper."""

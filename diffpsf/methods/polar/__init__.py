"""The default method, `Polar`: its two quadrature rules, and how many nodes each rule needs."""

"""`Polar`: its two rules, and how many nodes each needs."""

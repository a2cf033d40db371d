"""The writers of stacks and PSFs, in the formats that other programs open."""

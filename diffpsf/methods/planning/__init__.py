"""The range of optics that a method's sample counts must cover, and checks that values stay in it."""

"""The ways to give an objective: traced, opaque, a formula or a problem file."""

"""Comparisons of methods, the papers' experiments, and pictures."""

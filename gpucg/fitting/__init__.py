"""Curve fitting: a model and data become an objective, and its answers gain names and errors."""

"""Directions, line searches and restarts, joined into one lane step."""

"""Executors of the lane step. They own memory and scheduling, and know no method by name."""

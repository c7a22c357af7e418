"""Objectives as expression graphs: tracing, derivatives, lowering to loops, and C source."""

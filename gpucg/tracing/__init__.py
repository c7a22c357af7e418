"""NumPy's face: the symbolic array and its table of functions."""

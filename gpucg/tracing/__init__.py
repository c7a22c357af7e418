"""NumPy's face: the symbolic array, and its table of functions."""

from . import functions, products  # noqa: F401 - importing them fills the table

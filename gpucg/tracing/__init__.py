"""NumPy's face: the symbolic array, and its table of functions."""

from . import (  # noqa: F401 - importing them fills the tables
    complexes,
    functions,
    labelled,
    linalg,
    masked,
    movement,
    products,
    reductions,
    selections,
    special,
    ufuncs,
)

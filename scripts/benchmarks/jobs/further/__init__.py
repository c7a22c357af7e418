"""Two further applications of each structure."""

# isort: off
from . import pairs, stencils, graphs, sparse, networks, dense  # noqa: F401  (in the tables' order)

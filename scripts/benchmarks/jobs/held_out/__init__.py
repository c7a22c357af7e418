"""Two more jobs for each of six structures, to show whether speed carries over. Do not tune the compiler on them."""

# isort: off
from . import pairs, stencils, graphs, sparse, networks, dense  # noqa: F401  (in the tables' order)

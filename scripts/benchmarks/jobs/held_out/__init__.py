"""Two held-out applications of each structure, which show whether speed carries over to objectives never seen.

The compiler must not be tuned on them, nor may they be reworded to suit it.
"""

# isort: off
from . import pairs, stencils, graphs, sparse, networks, dense  # noqa: F401  (in the tables' order)

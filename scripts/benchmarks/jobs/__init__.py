"""The jobs, one module for each structure. All data are synthetic and seeded."""

# isort: off
from . import classic, pairs, stencils, graphs, sparse, contractions, algebra, recurrences  # noqa: F401  (in the tables' order)
from . import further, held_out  # noqa: F401
from .job import JOBS, Array, Entry, Job

__all__ = ["JOBS", "Array", "Entry", "Job"]

"""Warnings for a two-dimensional start that was probably meant as one point, and not as a lane in each row."""

import warnings

from .. import graph
from ..graph import Node
from ..objectives.traced import Objective
from .request import Request


def warn_of_shape(request: Request, name: str, shape: tuple[int, ...]) -> None:
    """`shape` is that of the starts, the argument `name`. Only a traced objective can tell."""
    if len(shape) != 2 or shape[0] < 2 or not isinstance(request.objective, Objective):
        return
    (lanes, n), nodes = shape, graph.walk([request.objective.value])
    if n == 1 and all(node.op != "x" for node in nodes):
        cause = "the objective does not depend on that variable, as when it has nothing to sum"
    elif any(_spreads_a_lane(node, shape) for node in nodes) and not any(_reduces_rows(node, shape) for node in nodes):
        cause = "the objective sets each lane against a constant of that whole shape"
    else:
        return
    warnings.warn(
        f"{name} has shape {shape}, so it is {lanes:,} lanes of {n:,} variable{'s' * (n > 1)}, and {cause}."
        f" If it is one start, pass {name}.ravel()",
        stacklevel=5,
    )


def _spreads_a_lane(node: Node, shape: tuple[int, ...]) -> bool:
    """Whether it is the difference of a constant of this shape and the variables, repeated down its rows."""
    if node.op != "sub" or node.shape != shape:
        return False
    sources = [arg.args[0] if arg.op == "view" else arg for arg in node.args]
    return {(own.op, own.size) for own in sources} == {("x", shape[1]), ("array", node.size)}


def _reduces_rows(node: Node, shape: tuple[int, ...]) -> bool:
    """Whether it reduces an array of this shape along one axis, as distances to a set of points do on purpose."""
    return node.op in ("reduce", "contract") and bool(node.shape) and any(arg.shape == shape for arg in node.args)

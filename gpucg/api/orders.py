"""`minimize` and `multistart` pair their arguments by place, so labelled ones must agree in their order."""

import itertools
from collections.abc import Mapping
from typing import Any

from ..base.warning import warn_caller
from ..fitting.axes import Axis, axes_of, is_labelled
from ..solving.posing import named


def check_orders(starts: Mapping[str, Any], data: Any, **per_variable: Any) -> None:
    """Refuse two arguments that list the same lanes, or the same variables, in different orders.

    `starts` holds x0 under its argument's name. Each of `per_variable` is an array like it, or a pair of such ends.
    """
    items, names = named(data)
    titles = [f"data[{key!r}]" for key in names or range(len(items))]
    lanes = [(what, axes[0]) for what, item in zip(titles, items, strict=True) if (axes := _axes(item))]
    variables: list[tuple[str, Axis]] = []
    for what, value in {**starts, **per_variable}.items():
        is_pair = type(value) in (tuple, list) and len(value) == 2
        for axes in filter(None, map(_axes, value if is_pair else [value])):
            variables.append((what, axes[-1]))
            lanes += [(what, axis) for axis in axes[:-1]]
    for (first, one), (second, other) in (*itertools.combinations(lanes, 2), *itertools.combinations(variables, 2)):
        if not one.is_shuffle_of(other):
            continue
        if one.has_labels and other.has_labels:
            raise ValueError(
                f"{first} and {second} list the same labels in different orders; put them in one order, as .loc does,"
                " or pass .to_numpy() to pair them by place"
            )
        warn_caller(f"of {first} and {second}, one is numbered in order and one is shuffled; they are paired by place")


def _axes(value: Any) -> list[Axis]:
    return axes_of(value) if is_labelled(value) else []

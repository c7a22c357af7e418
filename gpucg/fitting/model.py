"""A user's model: the names of its parameters, and calling it as `curve_fit` would."""

import inspect
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from ..base.names import unknown
from ..objectives.cupy_calls import call_from_host
from ..objectives.formula import CONSTANTS, Formula
from ..objectives.refusals import BadResult
from ..solving.posing import name_of
from ..tracing.symbolic import Symbolic, lift


class Own(NamedTuple):
    """Stands for a lane's row of an item of the data."""

    item: int


class Signature(NamedTuple):
    function: Callable[..., Any]
    title: str
    names: tuple[str, ...]
    by_name: bool


@dataclass(frozen=True)
class _InT:
    formula: Formula

    def __call__(self, t: Any, /, **named: Any) -> Any:
        found = self.formula({"t": t, **named})
        return found if any(isinstance(value, Symbolic) for value in named.values()) else found.known


def signature(model: Any, given: Sequence[str] | int | None, others: Sequence[str], unnamed: int) -> Signature:
    """`given` is p0's names, or their number. `others` and so many `unnamed` arguments are args and data."""
    if isinstance(model, str):
        if unnamed:
            raise TypeError("a formula's args and data need names: pass dicts, as in args={'k': 2}")
        formula = Formula(model)
        return Signature(_InT(formula), formula.text, _formulas_names(formula, given, others), True)
    if not callable(model):
        raise TypeError(f"model must be a function model(t, a, b, ...) or a formula in t, not {type(model).__name__}")
    title = name_of(model)
    try:
        parameters = list(inspect.signature(model).parameters.values())
        starred, parameters = _starred(parameters), parameters[1:]
    except (ValueError, TypeError):  # it has no signature
        starred, parameters = "p", []
    parameters = [own for own in parameters if own.name not in others and own.kind != own.VAR_POSITIONAL]
    ordered = [own.name for own in parameters if own.kind <= own.POSITIONAL_OR_KEYWORD]
    ordered = ordered if starred else ordered[: len(ordered) - unnamed]
    needed = [own.name for own in parameters if own.default is own.empty and own.name in ordered]
    if given is None and starred:
        raise ValueError(f"give p0: the signature of {title} does not tell how many parameters it has")
    if given is None or isinstance(given, int):
        count = len(ordered) if given is None else given
        if count < len(needed) or (count > len(ordered) and not starred):
            hint = "; to take them as one vector, write model(t, *p)" * (len(ordered) == 1)
            raise ValueError(f"p0 has {count} values, but after t {title} takes {', '.join(ordered) or 'none'}{hint}")
        return Signature(
            model, title, (*ordered[:count], *(f"{starred}{k}" for k in range(count - len(ordered)))), False
        )
    known = [own.name for own in parameters if own.kind != own.VAR_KEYWORD]
    extra = [name for name in given if name not in known]
    if extra and not starred and len(known) == len(parameters):
        raise unknown(f"parameter of {title}:", extra[0], known)
    _check_started([name for name in (ordered if starred else needed) if name not in given])
    names = (*(name for name in known if name in given), *extra)
    return Signature(model, title, names, not starred and list(names) != ordered[: len(names)])


def declared_names(model: Any, others: Sequence[str], unnamed: int, count: int | None) -> tuple[str, ...]:
    """The parameters that `count` numbers would start, or all that the model names; none if that cannot be."""
    try:
        return signature(model, count, others, unnamed).names
    except ValueError:
        return ()


def _starred(parameters: Sequence[inspect.Parameter]) -> str:
    """What its further parameters are numbered after, if it takes any number."""
    return next((own.name if k else "p" for k, own in enumerate(parameters) if own.kind == own.VAR_POSITIONAL), "")


def _formulas_names(formula: Formula, given: Sequence[str] | int | None, others: Sequence[str]) -> tuple[str, ...]:
    used = [name for name in formula.names if name != "t" and name not in others]
    free = [name for name in used if name.lower() not in CONSTANTS or (name not in CONSTANTS and len(name) == 1)]
    if "t" not in formula.names and "x" in free and (not isinstance(given, Sequence) or "x" not in given):
        raise ValueError("in a formula the independent variable is t, not x; with several, they are t[0], t[1], …")
    if isinstance(given, Sequence):
        for name in (name for name in given if name not in used):
            raise unknown("parameter of the formula:", name, free)
        _check_started([name for name in free if name not in given])
        return tuple(given)
    if given not in (None, len(free)):
        raise ValueError(f"p0 has {given} values, but the formula's parameters are {', '.join(free) or 'none'}")
    return tuple(free)


def _check_started(lacking: Sequence[str]) -> None:
    if lacking:
        raise ValueError(f"p0 has no start for {', '.join(lacking)}")


@dataclass(frozen=True)
class Model:
    """`t`, its parts, and the further arguments may each be `Own`."""

    function: Callable[..., Any]
    names: tuple[str, ...]
    by_name: bool
    points: int
    t: Any
    args: tuple[Any, ...] = ()
    keywords: Mapping[str, Any] = field(default_factory=dict)

    def __call__(self, p: Any, *rows: Any) -> Any:
        return self.through(self.function, p, rows)

    def through(self, function: Callable[..., Any], p: Any, rows: Sequence[Any]) -> Any:
        """Call a function that takes the model's arguments."""

        def filled(value: Any) -> Any:
            return rows[value.item] if isinstance(value, Own) else value

        values, keywords = [p[k] for k in range(len(self.names))], {k: filled(v) for k, v in self.keywords.items()}
        if self.by_name:
            values, keywords = [], keywords | dict(zip(self.names, values, strict=True))
        return call_from_host(function, self.variables(rows), *values, *map(filled, self.args), **keywords)

    def variables(self, rows: Sequence[Any]) -> Any:
        def filled(part: Any) -> Any:
            if not isinstance(part, Own):
                return part
            return rows[part.item].astype(float) if rows[part.item].dtype.kind in "biu" else rows[part.item]

        return tuple(map(filled, self.t)) if type(self.t) is tuple else filled(self.t)

    def gives_curve(self, p: np.ndarray, rows: Sequence[np.ndarray]) -> bool:
        try:
            with np.errstate(all="ignore"):
                curve = self(p, *rows)
                return bool(np.size(curve) == self.points and getattr(curve, "dtype", np.dtype(float)).kind not in "mM")
        except Exception:  # if it is the model's own fault, it will show again
            return False

    def curve(self, returned: Any) -> Any:
        """What the function returned, as one number for each point."""
        if returned is None:
            raise BadResult(TypeError("the model returned None; is `return` missing?"))
        values = lift(returned) if isinstance(returned, Symbolic | list | tuple) else np.asanyarray(returned)
        if values.dtype.kind == "c":
            way_out = "join the real and imaginary parts with np.concatenate, in the model and in y"
            raise BadResult(TypeError(f"the model must return real numbers; {way_out}"))
        if values.size not in (1, self.points):
            raise BadResult(
                ValueError(
                    f"the model gives shape {values.shape}, but y has {self.points} points along its last axis; move"
                    " the points there, and flatten a picture to that one axis"
                )
            )
        return np.broadcast_to(np.ravel(values), (self.points,))

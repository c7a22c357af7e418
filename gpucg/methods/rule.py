"""What a rule is, and the door through which built-in and users' rules enter alike."""

import contextlib
import inspect
import math
import pickle
import pkgutil
import sys
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from numbers import Real
from typing import Any, NamedTuple, overload

from ..base.names import choose
from ..objectives.traced import Curvature
from .machine import Value


@dataclass(frozen=True)
class Step:
    """An accepted step `s = alpha·d`, from gradient g0 to g, with `y = g − g0`.

    Two letters are an inner product; `gg0` is g0·g0, and `g_g0` is g·g0. A kernel computes only
    the products that its rule reads.
    """

    gg: Value
    gg0: Value
    g_g0: Value
    dg: Value
    dg0: Value
    dd: Value
    yg: Value
    yy: Value
    alpha: Value
    f: Value
    f0: Value
    n: Value

    @property
    def df(self) -> Value:
        return self.f - self.f0

    @property
    def dy(self) -> Value:
        return self.dg - self.dg0

    @property
    def sg(self) -> Value:
        return self.alpha * self.dg

    @property
    def sy(self) -> Value:
        return self.alpha * self.dy

    @property
    def ss(self) -> Value:
        return self.alpha**2 * self.dd


class Vectors(NamedTuple):
    d: Value
    g: Value
    g0: Value
    z: Value  # what the preconditioner makes of g; without one, g itself
    z0: Value
    changed: Value = False  # whether g and g0 are masked otherwise, so that z − z0 is not that of y

    @property
    def y(self) -> Value:
        return self.g - self.g0

    @property
    def w(self) -> Value:
        return self.z - self.z0


@dataclass(frozen=True, eq=False)
class Rule:
    """A method. `function` gives coefficients from a `Step`, or, with `memory`, builds a direction."""

    name: str
    function: Callable[..., Any]
    formula: str = ""
    source: str = ""
    defaults: Mapping[str, float] = field(default_factory=dict)
    limits: Mapping[str, tuple[float, float]] = field(default_factory=dict)
    memory: bool = False
    unit_step: bool = False  # its direction has a natural length, so a step of 1 is tried first
    second_order: bool = False  # it reads the Hessian, and so needs no first step along −g
    gauss_newton: bool = False  # it reads JᵀJ, and has a lane step of its own, with no line search
    restart: str = "powell"  # what `restart="auto"` stands for; a rule with memory has none

    def __call__(self, step: Any, *values: Any, **options: Any) -> Any:
        return self.function(step, *values, **options)

    def __deepcopy__(self, memo: Any) -> "Rule":
        return self

    def __reduce_ex__(self, protocol: Any) -> Any:
        """By reference, if the decorator put it in its function's place, where pickle would look for the function.

        A remote worker may lack that module, so where cloudpickle is in use, the rule's fields go along too.
        """
        module, name = (getattr(self.function, part, "") for part in ("__module__", "__qualname__"))
        if module not in sys.modules or _named(f"{module}:{name}") is not self:
            return super().__reduce_ex__(protocol)
        fields = None
        with contextlib.suppress(KeyError, TypeError, pickle.PicklingError):
            fields = sys.modules["cloudpickle"].dumps(vars(self))
        return _restored, (f"{module}:{name}", fields)

    @property
    def curvature(self) -> Curvature:
        return "hessian" if self.second_order else "gauss-newton" if self.gauss_newton else None

    def coefficients(self, step: Step, options: Mapping[str, Value]) -> tuple[Value, Value, Value]:
        """(a, b, c) of the next direction, `a·g + b·d + c·y`."""
        found = self.function(step, **options)
        if found is None or (isinstance(found, tuple | list) and len(found) != 3):
            raise TypeError(f"rule {self.name!r} must return beta, or the three coefficients (a, b, c)")
        return tuple(found) if isinstance(found, tuple | list) else (-1, found, 0)

    def options(self, given: Mapping[str, Any]) -> dict[str, float]:
        """The defaults, with the given values checked and put in their place."""
        options = dict(self.defaults)
        for spelling, value in given.items():
            name = choose(f"option of {self.name}:", spelling, self.defaults)
            low, high = self.limits.get(name, (-math.inf, math.inf))
            whole = self.memory
            real = isinstance(value, Real) and math.isfinite(value)
            if not real or not low <= value <= high or (whole and value % 1):
                kind = "a whole number" if whole else "a finite number"
                raise ValueError(f"option {name} of {self.name} must be {kind} in [{low:g}, {high:g}], not {value!r}")
            options[name] = int(value) if whole else float(value)
        return options


def _named(reference: str) -> Any:
    """What `module:name` refers to, or None."""
    try:
        return pkgutil.resolve_name(reference)
    except (ImportError, AttributeError, ValueError):
        return None


def _restored(reference: str, fields: bytes | None) -> Rule:
    if isinstance(found := _named(reference), Rule):
        return found
    if fields is None:
        raise pickle.UnpicklingError(f"the rule {reference} cannot be imported here")
    return Rule(**pickle.loads(fields))


@overload
def rule(function: Callable[..., Any], /) -> Rule: ...
@overload
def rule(
    *,
    name: str | None = None,
    source: str = "",
    limits: Mapping[str, tuple[float, float]] | None = None,
    restart: str = "powell",
) -> Callable[[Callable[..., Any]], Rule]: ...
def rule(
    function: Callable[..., Any] | None = None,
    /,
    *,
    name: str | None = None,
    source: str = "",
    limits: Mapping[str, tuple[float, float]] | None = None,
    restart: str = "powell",
) -> Any:
    """Turn a function of a step's inner products into a `method=` for every back end.

    The function returns β for `d⁺ = −g + β·d`, or (a, b, c) for `d⁺ = a·g + b·d + c·y`. Its
    further parameters need defaults, and become `options`; `limits` gives their ranges.
    `restart` names the test that it runs with, unless the call or a protocol gives another.
    """

    def make(function: Callable[..., Any]) -> Rule:
        _, *parameters = inspect.signature(function).parameters.values()
        for parameter in parameters:
            if not isinstance(parameter.default, int | float):
                raise TypeError(f"parameter {parameter.name!r} of a rule needs a number as its default")
        formula = (inspect.getdoc(function) or "").partition("\n")[0]
        defaults = {parameter.name: parameter.default for parameter in parameters}
        return Rule(name or function.__name__, function, formula, source, defaults, dict(limits or {}), restart=restart)

    return make(function) if function else make

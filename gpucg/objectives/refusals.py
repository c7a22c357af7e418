"""Saying why a function cannot be traced: the user's line, the true cause, and a way out."""

import contextlib
import linecache
import re
import sys
import traceback
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import NoReturn

from ..tracing import cupy_names, diverting
from ..tracing.errors import Call, TraceError, calls, way_out
from ..tracing.symbolic import AS_INDEX, AS_NUMBER
from ..tracing.tracer import AS_OBJECTS

_LIBRARIES = {"gpucg", "numpy", "scipy", "pandas", "xarray", "cupy", "cupyx", "numba", "jax", "torch"}
_ON_DEVICES = {"cupy", "cupyx", "jax", "torch"}
_DRAW = re.compile(r"\.(normal|lognormal|uniform|exponential|poisson|binomial|gauss)\(")  # these leave no frame
_OPENING = "cannot trace the objective"
_JAC = ". Or pass its gradient with jac=, or jac='central' for finite differences"
_ON_CUDA = "; a function that needs CuPy's arrays then also needs backend='cuda', or x0 on the GPU"
BY_KIND = (
    "it treats device arrays differently from others, as by isinstance(x, cp.ndarray), and a traced array passes for"
    " NumPy's; leave that test out, since CuPy's functions are traced too"
)
_PROBING = {"pandas", "xarray", "logging", "gpucg"}  # an error that these catch changes no result


class BadResult(Exception):
    """It holds the error for a function that returned no number."""


def _package(call: Call) -> str:
    """Compiled code has frames too, whose files tell more than their modules."""
    named = {part for part in (*call.module.split("."), *Path(call.file).parts[:1]) if part in _ON_DEVICES}
    return min(named) if named else call.module.partition(".")[0]


def _inside(where: Sequence[Call]) -> list[Call]:
    """The calls that were made by the objective, and its own."""
    entries = [k for k, call in enumerate(where) if call.module.endswith((".objectives.record", ".objectives.sample"))]
    return list(where[entries[-1] + 1 if entries else 0 :])


def _own_line(where: Sequence[Call]) -> int | None:
    """The innermost call in the user's own code; failing that, in a package that the objective comes from."""
    foreign = _LIBRARIES | sys.stdlib_module_names
    lines = [k for k, call in enumerate(where) if _package(call) not in foreign and not call.file.endswith(".pyx")]
    return next(reversed([k for k in lines if "-packages" not in where[k].file] or lines), None)


def _text(call: Call) -> str:
    text = linecache.getline(call.file, call.line).strip()
    return f"{Path(call.file).name}, line {call.line}" + (f" (`{text}`)" if text else "")


def _at(where: Sequence[Call]) -> str:
    own = _own_line(where)
    if own is None:
        return ""
    deeper = _own_line(where[own + 1 :])
    return f" at {_text(where[own])}" + ("" if deeper is None else f", in {_text(where[own + 1 + deeper])}")


def _library(where: Sequence[Call]) -> str | None:
    """The library function that the user's code called, unless that was ours or one of NumPy's that we know."""
    if any(call.file == diverting.__file__ or call.function == cupy_names.call_on_host.__name__ for call in where):
        return None  # it handed the call over
    for call in where:
        if _package(call) == "gpucg" and call.module.startswith("gpucg.tracing"):
            return None
        if _package(call) in _ON_DEVICES:
            return _package(call)
        if _package(call) in _LIBRARIES - {"gpucg", "numpy", "pandas", "xarray"}:
            public = [part for part in call.module.split(".") if not part.startswith("_")]
            known = public[:2] != ["scipy", "sparse"] and public[:2] != ["scipy", "lib"]
            if known and public[1:]:
                return ".".join(
                    public if public[:2] == ["scipy", "stats"] or call.function[0] == "_" else [*public, call.function]
                )
    return None


def refusal(reason: str, where: Sequence[Call], offer_jac: bool = True) -> TraceError:
    where = _inside(where)
    if library := _library(where):
        reason = f"it calls {library}, which takes only plain numbers{way_out(library)}"
    elif reason == AS_NUMBER and (own := _own_line(where)) is not None and _DRAW.search(_text(where[own])):
        reason = "it draws random numbers whose law depends on x; draw z once outside it, and write mean + sd * z"
    advice = _JAC + _ON_CUDA * ("cupy" in sys.modules)
    return TraceError(f"{_OPENING}{_at(where)}: {reason}{advice * offer_jac}", [])


def place_and_cause(error: TraceError) -> str:
    """What a refusal says, for a caller that has its own way out."""
    return str(error).removeprefix(_OPENING).removesuffix(_ON_CUDA).removesuffix(_JAC)


def _was_a_probe(error: TraceError) -> bool:
    catcher = calls(traceback.walk_tb(error.__traceback__))[:1]
    in_c = not catcher or catcher[0].module.startswith("gpucg.tracing.")
    last = [call for call in error.where if _package(call) != "gpucg"][-1:] if in_c else catcher
    return any(_package(call) in _PROBING for call in last) or (in_c and str(error) == AS_INDEX)


def raise_if_hidden(noted: Sequence[TraceError]) -> None:
    """What the function does after catching one of our errors is not what it does with real numbers."""
    if not isinstance(sys.exception(), TraceError):
        for error in noted:
            if not _was_a_probe(error):
                raise error


def explain(
    error: Exception,
    noted: Sequence[TraceError],
    suspects: Sequence[tuple[str, list[Call]]],
    real_call: Callable[[], object] | None,
    card_call: Callable[[], object] | None,
    n: int,
) -> NoReturn:
    """Raise the function's own error if plain arrays give one too, on the host and any card; otherwise a refusal."""
    if isinstance(error, BadResult):
        raise error.args[0] from None
    if isinstance(error, TraceError) or (
        noted and real_call and isinstance(error, IndexError | TypeError | ValueError)
    ):
        cause = error if isinstance(error, TraceError) else noted[-1]
        raise refusal(str(cause), cause.where) from None
    where = _inside(calls(traceback.walk_tb(error.__traceback__)))
    if real_call and _library(where) not in ("jax", "torch"):  # these would refuse a plain array too
        try:
            real_call()
        except Exception as own:
            if card_call and not isinstance(own, IndexError) and _succeeds(card_call):  # CuPy wraps a bad index
                reason = f"it runs on device arrays, but on traced ones raises {error!r:.200}; {BY_KIND}"
                raise refusal(reason, where) from None
            _raise_own(error if type(own) is type(error) is ValueError and _package(where[-1]) == "gpucg" else own, n)
    elif not real_call:
        _raise_own(error, n)
    blamed = f"; {AS_OBJECTS}" if "ufunc" in str(error) else f"; {suspects[-1][0]}" if suspects else ""
    raise refusal(f"it runs on plain arrays, but on traced ones raises {error!r:.200}{blamed}", where) from None


def _succeeds(call: Callable[[], object]) -> bool:
    with contextlib.suppress(Exception):
        call()
        return True
    return False


def _raise_own(error: Exception, n: int) -> NoReturn:
    at = _at(_inside(calls(traceback.walk_tb(error.__traceback__))))
    if isinstance(error, IndexError | ValueError) and at:
        raise ValueError(f"the objective fails for n = {n}{at}: {error}") from error
    raise error from None

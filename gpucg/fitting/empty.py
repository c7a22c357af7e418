"""The result of a batch of no fits."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from ..store import hdf
from ..store.journal import Journal, check_same
from ..sweeps.options import SweepOptions
from .coordinates import Coordinates
from .result import Fit


def no_fits(
    problem: dict[str, Any], options: dict[str, Any], coordinates: Coordinates | None, how: SweepOptions
) -> Fit:
    """Nothing is traced or solved, since there is no row to try the model on. With `out`, the file is still written."""
    columns = _columns(problem["names"], np.dtype(options["dtype"]))
    summary = {"backend": options["backend"], "method": options["method"], "evaluations": 0, "missing": 0}
    summary |= {"fallback": {}, "counts": {}, "undetermined": {}, "notes": []}
    if how.out is None:
        return Fit(problem, options, summary, columns, _coordinates=coordinates)

    def write(file: Any) -> None:
        hdf.stamp(file, "fit", problem=problem, options=options, summary=summary)
        file.update(columns)
        if coordinates:
            coordinates.write(file)

    with Journal.open(how.out, how.resume, how.overwrite) as journal:
        if journal.published:
            with hdf.open_to_resume(journal.out, "fit") as file:
                check_same(journal.out, hdf.record(file, "problem"), problem)
        else:
            if journal.manifest:
                check_same(journal.out, journal.manifest, problem | options)
            journal.publish(write)
        return Fit.in_file(hdf.open_own(journal.out)[0], journal.out)


def _columns(names: Sequence[str], dtype: np.dtype) -> dict[str, np.ndarray]:
    n = len(names)
    reals = {"x": (n,), "stderr": (n,), "covariance": (n, n), "fun": (), "grad_norm": (), "chi2": ()}
    counts = {"nit": np.int32, "nfev": np.int32, "dof": np.int32, "status": np.int8}
    columns = {name: np.empty((0, *shape), dtype) for name, shape in reals.items()}
    return columns | {name: np.empty(0, kind) for name, kind in counts.items()}

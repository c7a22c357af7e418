"""The result of a batch of no fits."""

from typing import Any

import numpy as np

from ..store import hdf
from ..store.journal import Journal, check_same
from ..sweeps.options import SweepOptions
from .coordinates import Coordinates
from .result import COLUMNS, Fit


def no_fits(
    problem: dict[str, Any], options: dict[str, Any], coordinates: Coordinates | None, how: SweepOptions
) -> Fit:
    """Nothing is traced or solved, since there is no row to try the model on. With `out`, the file is still written."""
    n, dtype = problem["n"], options["dtype"]
    columns = {name: np.empty((0, *[n] * axes), kind or dtype) for name, (axes, kind) in COLUMNS.items()}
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

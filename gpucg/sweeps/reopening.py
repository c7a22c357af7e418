"""Going on with a run that was cut short, when its file is all that is left of it."""

from typing import Any

from ..backends.task import Answers
from ..base.status import Status
from ..solving.result import NAN_IN_DATA, Result, Trace
from ..store import hdf
from ..store.journal import Journal
from .chunks import Plan, piece
from .summary import default_gtol_of, stored_trace

REACHED = "the target was reached"


def reopen(journal: Journal, file: Any, plan: Plan) -> bool:
    """Put the file's chunks back into the journal, without their tables. Returns False if the run is complete."""
    problem, options, summary = (hdf.record(file, name) for name in ("problem", "options", "summary"))
    lanes, size, notes = len(file["fun"]), options["chunk"], summary["notes"]
    whole = lanes == problem["starts"] and not summary["counts"].get(Status.STOPPED.name)
    if whole or any(note.endswith(REACHED) for note in notes):
        return False
    ran_on, note = (summary["backend"], summary["method"]), NAN_IN_DATA * (NAN_IN_DATA in notes)
    for k, start in enumerate(range(0, lanes, size)):
        answers = Answers(*(file[name][start : start + size] for name in Answers._fields))
        trace = _part_of(stored_trace(file), start, start + size)
        chunk = plan.pack(
            Result(answers, *ran_on, False, trace, _note=note, _default_gtol=default_gtol_of(options)), start
        )
        left_out = ("ceiling", *["at floor"] * ("stop" not in options))
        journal.write(piece(k), {name: array for name, array in chunk.items() if name not in left_out})
    journal.declare(problem | options)
    return True


def _part_of(trace: Trace | None, start: int, stop: int) -> Trace | None:
    if trace is None:
        return None
    offsets = trace.offsets[start : stop + 1]
    return Trace(offsets - offsets[0], {name: own[offsets[0] : offsets[-1]] for name, own in trace.columns.items()})

"""Continuing an earlier run: checking that it is this one, and taking over what it chose."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from ..backends.task import Answers
from ..methods.settings import find_rule, is_auto
from ..objectives.opaque import Batched
from ..objectives.traced import Objective
from ..solving.finished import Finished
from ..solving.request import Request
from ..store import hdf
from ..store.journal import Journal, cannot_resume, check_same
from . import identity, witnesses
from .checkpoint import Checkpoint
from .chunks import CHUNK_PREFIX

WITNESS_CHUNKS = 8


@dataclass(frozen=True)
class Earlier:
    """What an earlier run left in `out`, or in its journal."""

    out: Path
    record: dict[str, Any]  # its problem and options
    samples: Iterable[Finished]  # of its finished lanes, read only if they are needed
    backend: str | None = None  # these two are what `auto` stood for, where that is known
    method: str | None = None
    last_state: str = ""  # an opaque objective may change its own state, as by counting its calls

    @classmethod
    def in_file(cls, out: Path, file: Any, request: Request) -> "Earlier":
        answers = Answers(*(file[name] for name in Answers._fields))
        samples = (witnesses.chosen(answers, lanes, request.x_scale) for lanes in [range(len(answers.fun))])
        return cls(out, hdf.record(file, "problem") | hdf.record(file, "options"), samples)

    @classmethod
    def in_journal(cls, journal: Journal, checkpoint: Checkpoint | None, request: Request) -> "Earlier":
        record, pieces = journal.manifest, journal.pieces(CHUNK_PREFIX)

        def samples() -> Iterator[Finished]:
            for piece in pieces[:: max(1, -(-len(pieces) // WITNESS_CHUNKS))]:
                chunk, first = journal.read(piece), int(piece.removeprefix(CHUNK_PREFIX)) * record["chunk"]
                answers = Answers(*(chunk[name] for name in Answers._fields))
                yield witnesses.chosen(answers, range(first, first + len(answers.fun)), request.x_scale)
            if checkpoint:
                finished = checkpoint.finished
                yield witnesses.chosen(finished.answers, checkpoint.chunk * record["chunk"] + finished.lanes)

        backend, method = (None if is_auto(record.get(key)) else record[key] for key in ("backend", "method"))
        if pieces:
            backend, method = journal.read(pieces[0], until="counts")["ran on"].tolist()
        elif checkpoint and checkpoint.method:
            backend, method = checkpoint.backend or backend, checkpoint.method
        elif checkpoint and checkpoint.finished and not method:
            method = _unrecorded_method(record["options"], request)
        return cls(journal.out, record, samples(), backend, method, checkpoint.state if checkpoint else "")

    def check(
        self, wanted: dict[str, Any], left_open: set[str], request: Request, starts: Any, data: Sequence[Any]
    ) -> None:
        """Raise unless this is the run that `wanted` describes, but for the keys that are `left_open`."""
        unknowable = {identity.STATE_KEY} | {
            identity.ARGUMENTS_KEY,
            "stop",
            "merge",
            "fingerprint digest",
        } - self.record.keys()
        if "stop" not in self.record and isinstance(request.objective, Batched):  # its differences had fixed steps
            request = replace(request, objective=replace(request.objective, adaptive=False))
        if not identity.is_current(self.record):
            unknowable |= {identity.VERSION_KEY, *({"rule digest"} & self.record.keys() & wanted.keys())}
            unknowable |= {"x_scale"} - self.record.keys()  # version 1 left it out
            if isinstance(request.objective, Objective):
                unknowable.add("objective digest")
        check_same(self.out, self.record, wanted, left_open | unknowable)
        states = self.record.get(identity.STATE_KEY), self.last_state
        if "objective digest" in unknowable or wanted.get(identity.STATE_KEY) not in states:
            for sample in self.samples:
                if objection := witnesses.objection(sample, request, starts, data):
                    raise cannot_resume(self.out, f"the objective changed ({objection})")

    def adopted(self, request: Request, left_open: set[str]) -> Request:
        """The request, with what it left open chosen as it was for the lanes that are finished."""
        choices = {key: self.record[key] for key in left_open & {"options", "line_search", "restart"}}
        if "method" in left_open:
            # The record describes auto's method on a CPU. A GPU may have run another, with its defaults.
            described = find_rule(self.method or "").defaults.keys() == self.record["options"].keys()
            choices = (choices if described else {}) | {"method": self.method}
        return replace(request, given=replace(request.given, **choices), backend=self.backend or request.backend)


def _unrecorded_method(options: dict[str, float], request: Request) -> str:
    """Digest version 1 names auto's method only in a finished chunk, but the options nearly give it away."""
    if options:
        return "dk" if "eta" in options else "lbfgs"
    if isinstance(request.objective, Objective) and request.n > 4:
        return "ssbfgs"
    return "newton" if request.settings("cpu").recipe.rule.second_order else "bfgs"

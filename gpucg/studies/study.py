"""Methods × problems × sizes × starts: running a comparison, and keeping it."""

import contextlib
import os
import time
import zlib
from collections.abc import Iterable, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from ..backends.task import Run
from ..base.display import Columns, Shown, frame, status_names
from ..base.names import choose, look_up
from ..base.progress import bar
from ..base.resources import cores
from ..base.sources import tracked
from ..base.text import counted
from ..methods.rule import Rule
from ..methods.settings import find_rule, is_auto, whole
from ..objectives.catalogue import Problem, suites
from ..solving.posing import as_problem, prepare
from ..solving.request import Options, Request
from ..solving.solve import Watcher, solve
from ..store import hdf
from ..store.journal import Arrays, Journal, check_same, out_path
from ..sweeps import identity
from ..tracing.recording import outside_trace

COLUMNS = ("status", "fun", "grad_norm", "nit", "nfev", "seconds")
MAIN = "case"  # names the pieces of the study at a file's root; stored runs depend on it
Method = Mapping[str, Any]  # arguments of `minimize`; a callable "options" is given n


@dataclass(frozen=True)
class Study(Shown):
    """Each array has shape (cases, methods, starts). A case is one problem at one size."""

    methods: list[str]
    problems: list[str]
    sizes: np.ndarray
    status: np.ndarray
    fun: np.ndarray
    grad_norm: np.ndarray
    nit: np.ndarray
    nfev: np.ndarray
    seconds: np.ndarray

    def part(self, cases: Any = slice(None), starts: slice = slice(None)) -> "Study":
        """Some of the cases, by any NumPy index, from some of the starts."""
        columns = (getattr(self, name)[cases][:, :, starts] for name in COLUMNS)
        return Study(self.methods, np.array(self.problems)[cases].tolist(), self.sizes[cases], *columns)

    def cost(self, measure: str = "evaluations") -> np.ndarray:
        """Shape (runs, methods), with infinity for a run that did not converge."""
        values = getattr(self, look_up("measure", measure, MEASURES))
        return np.where(self.status == 0, values, np.inf).transpose(0, 2, 1).reshape(-1, len(self.methods))

    def profile(self, measure: str = "evaluations") -> tuple[np.ndarray, np.ndarray]:
        """Dolan and Moré's profile: factors τ, and for each the share of runs that each method solved
        within τ times the least cost. Runs that all methods failed stay in the denominator.
        """
        cost = np.maximum(self.cost(measure), 1e-9 if measure == "time" else 1)
        with np.errstate(invalid="ignore"):
            ratios = np.nan_to_num(cost / cost.min(1, keepdims=True), nan=np.inf, posinf=np.inf)
        factors = np.unique(np.append(ratios[np.isfinite(ratios)], 1))
        shares = [np.searchsorted(np.sort(column), factors, "right") for column in ratios.T]
        return factors, np.array(shares).T / len(ratios)

    def duel(self, a: str | Rule, b: str | Rule, measure: str = "evaluations") -> dict[str, int]:
        """How often `a` beat `b`. Solving beats failing; two answers over 1e-3 apart are not compared."""
        names = [own.name if isinstance(own, Rule) else own for own in (a, b)]
        pair = [
            self.methods.index(own if own in self.methods else choose("method", own, self.methods)) for own in names
        ]
        mine, theirs = self.cost(measure)[:, pair].T
        with np.errstate(invalid="ignore"):
            gap = abs(self.fun[:, pair[0]] - self.fun[:, pair[1]]).ravel()
        fair = (np.isfinite(mine) != np.isfinite(theirs)) | (np.isfinite(mine) & (gap < 1e-3))
        outcomes = {
            "wins": fair & (mine < theirs),
            "losses": fair & (mine > theirs),
            "ties": fair & (mine == theirs),
            "not comparable": ~fair,
        }
        return {name: int(found.sum()) for name, found in outcomes.items()}

    @property
    def message(self) -> str:
        return f"{np.count_nonzero(self.status == 0):,} of {self.status.size:,} runs converged"

    def _run_columns(self) -> Columns:
        case, method, start = (own.ravel() for own in np.indices(self.status.shape))
        columns = [("problem", np.array(self.problems, object)[case]), ("n", self.sizes[case])]
        columns += [("method", np.array(self.methods, object)[method]), ("start", start)]
        return [
            *columns,
            ("status", status_names(self.status.ravel())),
            *((name, getattr(self, name).ravel()) for name in COLUMNS[1:]),
        ]

    def to_frame(self) -> Any:
        """A pandas DataFrame with a row for each run."""
        return frame(self._run_columns())

    def _preview(self) -> tuple[str, Columns, int]:
        common = (self.status == 0).all(1, keepdims=True)
        totals = [(name, np.where(common, getattr(self, name), 0).sum((0, 2))) for name in COLUMNS[3:]]
        title = f"Study of {counted(len(self.problems), 'case')}, with totals over the runs that every method solved"
        return title, [("method", self.methods), ("solved", (self.status == 0).sum((0, 2))), *totals], len(self.methods)


MEASURES = {"iterations": "nit", "evaluations": "nfev", "time": "seconds"}


@tracked
@outside_trace()
def bench(
    methods: Iterable[str | Rule] | Mapping[str, Method],
    problems: str | Iterable[str | os.PathLike[str] | Problem],
    sizes: Iterable[int] | None = None,
    *,
    starts: int = 1,
    spread: float = 0.1,
    seed: int = 0,
    out: str | os.PathLike[str] | None = None,
    resume: bool = False,
    overwrite: bool = False,
    progress: bool = False,
    **options: Any,
) -> Study:
    """Compare methods on a suite, or on a list of problems, at each size.

    methods: names and rules; or a dict from labels to arguments of `minimize`.
    sizes: rounded down where a problem needs it. The default is the suite's own.
    starts: the first is the problem's own; each other moves every variable by up to `spread·(1 + |x|)`.
    Other arguments go to every solve.
    """
    work = plan(methods, problems, sizes, starts=starts, spread=spread, seed=seed, **options)
    return work.run({}, out, resume, overwrite, progress)[MAIN]


def plan(
    methods: Iterable[str | Rule] | Mapping[str, Method],
    problems: str | Iterable[str | os.PathLike[str] | Problem],
    sizes: Iterable[int] | None = None,
    *,
    starts: int = 1,
    spread: float = 0.1,
    seed: int = 0,
    **options: Any,
) -> "_Work":
    """What `bench` would run."""
    if isinstance(problems, str):
        suite = look_up("suite", problems, suites(), "problems go in a list, even one")
        problems, sizes = suite.members(), suite.sizes if sizes is None else sizes
    found = [as_problem(item) for item in problems]
    sizes = None if sizes is None else [whole("a size", n, 1) for n in sizes]
    cases = []
    for item in found:
        if item is None or (item.n is None and not sizes):
            raise ValueError("a study takes catalogue ids, problem files and Problems, and needs sizes for them")
        cases += [
            item.at(n) for n in dict.fromkeys([item.n] if item.n else [item.sizes.nearest(n)[0] for n in sizes or ()])
        ]
    if not isinstance(methods, Mapping):
        rules = [methods] if isinstance(methods, str | Rule) else list(methods)
        methods = {"auto" if is_auto(rule) else find_rule(rule).name: {"method": rule} for rule in rules}
        if len(methods) < len(rules):
            raise ValueError("two methods have one name; pass a dict from labels to arguments")
    if not cases or not methods or not 0 <= spread < np.inf:
        raise ValueError("a study needs a method, a problem, and a spread of zero or more")
    return _Work(
        cases,
        {label: {"threads": 1, **options, **own} for label, own in methods.items()},
        whole("starts", starts, 1),
        spread,
        whole("seed", seed, 0),
    )


@dataclass
class _Work:
    cases: list[Problem]
    methods: dict[str, dict[str, Any]]
    starts: int
    spread: float
    seed: int
    cancelled: bool = False

    def run(
        self,
        further: Mapping[str, "_Work"],
        out: str | os.PathLike[str] | None = None,
        resume: bool = False,
        overwrite: bool = False,
        progress: bool = False,
    ) -> dict[str, Study]:
        """This study, as MAIN, and further ones of the same methods.

        Each further study has its own pieces, and its own group in the file. So a run that was begun or finished
        without them keeps all that it has, and gains them when it is resumed.
        """
        works = {MAIN: self, **further}
        if out is None:
            if resume:
                raise ValueError("resume needs out, the file to continue")
            return _solve(works, None, progress)
        out = out_path(out)
        added = {
            f"set of {name} runs digest": identity.digest(work._texts(), work.starts, work.spread, work.seed)
            for name, work in further.items()
        }
        record = self._record() | added
        with Journal.open(out, resume, overwrite) as journal:
            stored, studies = journal.manifest, {}
            if journal.published:
                with hdf.open_to_resume(out, "study") as file:
                    stored = hdf.record(file, "options")
                    studies = {name: read_study(file[name]) for name in further if name in file}
                    studies[MAIN] = read_study(file)
            if stored:
                self._check(out, added | stored, record)
            if studies.keys() == works.keys():
                return studies
            journal.declare(record)
            for name, study in studies.items():  # as pieces, so that they outlast another interruption
                for k in range(len(study.problems)):
                    journal.write(_piece(name, k), {column: getattr(study, column)[k] for column in COLUMNS})
            studies = _solve(works, journal, progress)
            journal.publish(lambda file: _write(file, studies, record))
            return studies

    def _texts(self) -> list[tuple[Any, ...]]:
        return [(c.id, c.n, c.formula.text, [f.text for f in c.let.values()], c.x0) for c in self.cases]

    def _record(self) -> dict[str, Any]:
        record = {"methods": list(self.methods), "starts": self.starts, "spread": self.spread, "seed": self.seed}
        for label, request in zip(self.methods, self._requests(self.cases[0]), strict=True):
            settings = request.settings("cpu")
            options = settings.describe() | ({"method": "auto"} if is_auto(request.given.method) else {})
            record |= {f"{key} of {label}": value for key, value in options.items()}
            record[f"rule of {label} digest"] = identity.digest(
                settings.recipe.fingerprint, request.backend, request.x_scale
            )
        return record | {
            identity.VERSION_KEY: identity.DIGEST_VERSION,
            "list of problems and sizes digest": identity.digest(self._texts()),
        }

    def _check(self, out: Path, stored: Mapping[str, Any], wanted: Mapping[str, Any]) -> None:
        """Problems are known by their text, so only a user's rule has a graph in the record."""
        current, ignored = identity.is_current(stored), {identity.VERSION_KEY}
        ignored |= {f"stop of {label}" for label in self.methods} - stored.keys()  # version 1 had only one
        for label, request in zip(self.methods, self._requests(self.cases[0]), strict=True):
            if is_auto(request.given.method):  # it chooses anew for each case, and version 1 recorded its first choice
                keys = identity.left_to_auto(request.given) - ({"method"} if current else set())
                ignored |= {f"{key} of {label}" for key in keys}
            elif request.settings("cpu").recipe.fingerprint and not current:
                ignored.add(f"rule of {label} digest")
        check_same(out, stored, wanted, ignored)

    def _requests(self, case: Problem) -> list[Request]:
        assert case.n
        requests = []
        for own in self.methods.values():
            given = own | {"options": own["options"](case.n)} if callable(own.get("options")) else own
            request = prepare(case, case.n, np.zeros(0), [], Options.of(given))
            requests.append(replace(request, looped=self._looped()))
        return requests

    def _looped(self) -> bool:
        return self.starts < 8

    def _points(self, case: Problem) -> np.ndarray:
        x0 = np.tile(case.x0, (self.starts, 1))
        random = np.random.default_rng([self.seed, zlib.crc32(case.id.encode()), len(x0[0])])
        x0[1:] += self.spread * (1 + abs(x0[1:])) * random.uniform(-1, 1, x0[1:].shape)
        return x0

    def _case(self, case: Problem) -> Arrays:
        x0 = self._points(case)
        found = [self._timed(request, x0) for request in self._requests(case)]
        return {name: np.array([columns[name] for columns in found]) for name in COLUMNS}

    def _timed(self, request: Request, x0: np.ndarray) -> Arrays:
        """The clock runs from a ready kernel to its last step. Starts share the time by their evaluations."""
        marks: list[float] = []
        own_time = request.given.threads == 1 and request.backend != "cuda"

        def mark(run: Run, before: int = 0) -> bool:
            on_cpu = own_time and getattr(run, "xp", np) is np
            marks.append(time.thread_time() if on_cpu else time.perf_counter())
            return self.cancelled

        seconds: list[float] = []
        while len(seconds) < 3 and sum(seconds) < 2e-3:  # short runs are repeated, and the least is kept
            marks.clear()
            result = solve(request, x0, [], Watcher(mark, mark))
            seconds.append(marks[-1] - marks[0])
        columns = {name: getattr(result, name) for name in COLUMNS[:-1]}
        return columns | {"seconds": min(seconds) * result.nfev / max(result.nfev.sum(), 1)}


class Perturbed(_Work):
    """Every start is the problem's own, stretched and shifted as a whole by up to `spread` of its size.

    Equal blocks stay equal. Moving each variable alone would turn n/2 copies of one problem into n/2 different
    ones, which is another experiment and a far harder one.
    """

    def _looped(self) -> bool:
        return True  # the kernels of the unperturbed runs, so nothing more is compiled

    def _points(self, case: Problem) -> np.ndarray:
        # The same draws at every size: a problem's sizes share one start, so their luck must not average out.
        random = np.random.default_rng([self.seed, zlib.crc32(case.id.encode())])
        stretch, shift = self.spread * random.uniform(-1, 1, (self.starts, 2, 1)).transpose(1, 0, 2)
        x0 = case.x0
        return np.asarray(x0 * (1 + stretch) + shift * (abs(x0).mean() or 1))


def _solve(works: Mapping[str, _Work], journal: Journal | None, progress: bool) -> dict[str, Study]:
    """Each thread takes a problem at all its sizes, so each kernel is compiled once."""
    by_problem: dict[tuple[str, str], list[tuple[int, str]]] = {}
    for label, work in works.items():
        work._requests(work.cases[0])
        for k, case in enumerate(work.cases):
            by_problem.setdefault((case.id, case.formula.text), []).append((k, label))
    rows: dict[str, Arrays] = {}

    def solve_problem(places: list[tuple[int, str]]) -> None:
        for k, label in sorted(places):  # all the runs of a case together, while its kernels are still in memory
            work, piece = works[label], _piece(label, k)
            if work.cancelled:
                return
            if journal and journal.has(piece):
                rows[piece] = journal.read(piece)
            else:
                rows[piece] = work._case(work.cases[k])
                if journal and not work.cancelled:
                    journal.write(piece, rows[piece])
            show(len(rows), work.cases[k].id)

    # One thread more than cores, so that compilers run while Python builds the next kernel.
    with (
        bar(progress, sum(map(len, by_problem.values())), "cases") as show,
        ThreadPoolExecutor(cores() + 1) as pool,
        contextlib.ExitStack() as stack,
    ):
        for work in works.values():
            stack.callback(setattr, work, "cancelled", True)
        list(pool.map(solve_problem, by_problem.values()))
    return {
        label: Study(
            list(work.methods),
            [case.id for case in work.cases],
            np.array([case.n for case in work.cases]),
            *(np.array([rows[_piece(label, k)][name] for k in range(len(work.cases))]) for name in COLUMNS),
        )
        for label, work in works.items()
    }


def _piece(label: str, case: int) -> str:
    return f"{label}-{case:06d}"


def _write(file: Any, studies: Mapping[str, Study], record: Mapping[str, Any]) -> None:
    hdf.stamp(file, "study", options=record)
    for label, study in studies.items():
        group = file if label == MAIN else file.create_group(label)
        for name, value in vars(study).items():
            group[name] = np.array(value, object) if isinstance(value, list) else value


def read_study(file: Any) -> Study:
    names: Sequence[list[str]] = [file[name].asstr()[()].tolist() for name in ("methods", "problems")]
    return Study(names[0], names[1], *(file[name][()] for name in ("sizes", *COLUMNS)))

"""`gpucg show`, and the summary that `solve` prints too."""

import math
import sys
from collections.abc import Callable
from pathlib import Path

import click
import numpy as np

from ..api.calls import load
from ..base.display import Columns
from ..base.sources import check_not_read
from ..fitting.result import Fit
from ..studies import tables
from ..studies.study import Study
from ..studies.tables import Table
from ..sweeps.minima import Minima
from ..sweeps.summary import Sweep
from . import common, fit_summary


@click.command("show")
@click.argument("file", type=click.Path(path_type=Path))
@click.option("--top", type=click.IntRange(1), default=10, help="How many minima to list.")
@click.option("--csv", "csv_path", type=click.Path(path_type=Path), help="Write the minima, fits or runs as CSV.")
@click.option("--lanes", is_flag=True, help="With --csv: write every lane instead.")
@click.option("--overwrite", is_flag=True, help="With --csv: replace even a file that gpucg did not write.")
@common.format_flag
@common.json_flag
def command(
    file: Path, top: int, csv_path: Path | None, lanes: bool, overwrite: bool, style: str, as_json: bool
) -> None:
    """Summarise the run, fits or study in FILE."""
    found = load(file)
    if csv_path:
        check_not_read(csv_path, "--csv")
        if not overwrite and _is_someone_elses(csv_path):
            raise FileExistsError(f"{csv_path} is not a table that gpucg wrote; name another file, or give --overwrite")
        with csv_path.open("w", encoding="utf-8", newline="") as target:
            tables.write_csv(tables.runs(found) if isinstance(found, Study) else _export(found, lanes), target)
    if isinstance(found, Fit):
        with found:
            fit_summary.print_fit(found, as_json, style=style)
    elif isinstance(found, Sweep):
        with found:
            print_sweep(found, as_json, top=top, style=style)
    elif as_json:
        common.print_json(vars(found))
    else:
        tables.write(tables.report(found), style, sys.stdout)


def _is_someone_elses(path: Path) -> bool:
    """Whether it is a file with something in it but an earlier export, all of which have a column `fun` or `status`."""
    if not path.is_file():
        return False
    with path.open("rb") as file:
        header = file.readline()
    return bool(header) and {b"fun", b"status"}.isdisjoint(header.strip().split(b","))


def _export(found: Sweep | Fit, lanes: bool) -> Table:
    """A block of rows at a time, since the file may be larger than memory."""
    columns: Callable[[slice], Columns]
    if isinstance(found, Fit):
        columns, count, n = found._fit_columns, math.prod(found.shape), len(found.names)
    elif found._is_merged and not lanes:
        columns, count, n = lambda rows: found._point_columns(), 1, 1
    else:
        columns, count, n = found._lane_columns, found.lanes, found.problem["n"]
    step = max(1, 2**16 // n)
    blocks = (columns(slice(start, start + step)) for start in range(0, count, step))
    rows = (row for block in blocks for row in zip(*(np.asarray(own, object) for _, own in block), strict=True))
    return Table("", [name for name, _ in columns(slice(1))], rows)


def _label(sweep: Sweep, lane: int) -> list[str]:
    return [] if sweep.labels is None else [sweep.labels[lane]]


def _point(x: np.ndarray) -> str:
    shown = [f"{value:.6g}" for value in (x if len(x) <= 6 else x[:4])]
    return f"({', '.join(shown + [f'…, {x[-1]:.6g}'] * (len(x) > 6))})"


def _listing(title: str, found: Minima, top: int, sweep: Sweep) -> Table:
    lanes = sweep.lanes
    rows = [
        [
            k + 1,
            f"{m.fun:.10g}",
            m.count,
            f"{100 * m.count / lanes:.3g}%",
            " ".join([str(m.lane), *_label(sweep, m.lane)]),
            _point(m.x),
        ]
        for k in range(min(top, len(found)))
        for m in [found[k]]
    ]
    return Table(
        f"{title}: {len(found):,}" + f", the lowest {top}" * (len(found) > top),
        ["#", "f", "hits", "share", "lane", "x"],
        rows,
    )


def print_sweep(
    sweep: Sweep, as_json: bool, seconds: float | None = None, top: int = 10, style: str = "terminal"
) -> None:
    best, merged = sweep.best, sweep._is_merged
    if as_json:
        summary = {
            name: getattr(sweep, name)
            for name in ("lanes", "backend", "method", "evaluations", "message", "options", "dropped")
        }
        points = {
            name: [vars(getattr(sweep, name)[k]) for k in range(len(getattr(sweep, name)))]
            for name in ("minima", "saddles")
        }
        common.print_json(
            {
                "problem": sweep.problem["problem"],
                "n": sweep.problem["n"],
                **summary,
                "seconds": seconds,
                "out": sweep.path and str(sweep.path),
                "counts": {status.name: count for status, count in sweep.counts.items()},
                "best": best._asdict()
                | {"status": best.status.name, "success": best.success}
                | dict(zip(["label"], _label(sweep, best.lane), strict=False)),
                "unseen": sweep.unseen if merged else None,
                **points,
            }
        )
        return
    took = "" if seconds is None else f" in {seconds:.3g} s"
    click.echo(
        f"{sweep.problem['problem']:.100}, n = {sweep.problem['n']:,}: {sweep.method} on {sweep.backend},"
        f" {sweep.evaluations:,} evaluations{took}"
    )
    for status, count in sweep.counts.items():
        if count:
            click.echo(f"  {count:>{len(f'{sweep.lanes:,}')},} {status.name}: {status.message}")
    click.echo(
        f"{'Best: ' * (sweep.lanes > 1)}f = {best.fun:.12g} at {_point(best.x)},"
        f" gradient {best.grad_norm:.2g}, {best.nit:,} iterations"
        + "".join(f", for {label!r:.60}" for label in _label(sweep, best.lane))
    )
    if merged:
        click.echo()
        listings = [
            _listing("Distinct minima", sweep.minima, top, sweep),
            _listing("Saddles", sweep.saddles, min(top, 5), sweep),
        ]
        tables.write([table for table in listings if table.rows], style, sys.stdout)
        click.echo(
            f"Chance that one more start finds a new minimum: {'at most' if sweep.dropped else 'about'}"
            f" {100 * sweep.unseen:.2g}%"
        )
    for note in sweep.notes:
        click.echo(f"Note: {note}")
    if sweep.path and seconds is not None:
        click.echo(f"Wrote {sweep.path}")

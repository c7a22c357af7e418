"""What `fit` and `show` print of fits."""

import math
import sys

import click
import numpy as np

from ..fitting.result import Fit
from ..studies import tables
from ..studies.tables import Table
from . import common

MOST_SAMPLED = 100_000  # fits, for the quantiles


def _parameters(fit: Fit) -> Table:
    """One fit's values, or the spread of those that succeeded."""
    if not fit.shape:
        return Table(
            "", ["parameter", "value", "stderr"], zip(fit.names, fit.x.tolist(), fit.stderr.tolist(), strict=True)
        )
    step = max(1, -(-math.prod(fit.shape) // MOST_SAMPLED))
    x, stderr, status = (fit._open()[name][::step] for name in ("x", "stderr", "status"))
    rows = []
    for name, values, errors in zip(fit.names, x[status == 0].T, stderr[status == 0].T, strict=True):
        if len(values):
            errors = errors[np.isfinite(errors)]
            rows.append(
                [name, *np.quantile(values, [0.5, 0.05, 0.95]).tolist(), np.median(errors) if len(errors) else np.nan]
            )
    title = "The fits that converged" + f", one in {step:,}" * (step > 1)
    return Table(title, ["parameter", "median", "5%", "95%", "median stderr"], rows)


def print_fit(fit: Fit, as_json: bool, seconds: float | None = None, style: str = "terminal") -> None:
    table, summary = _parameters(fit), fit._summary
    rows = [list(row) for row in table.rows]
    if as_json:
        single = {name: getattr(fit, name) for name in ("chi2", "dof", "covariance")} if not fit.shape else {}
        common.print_json(
            {"model": fit.problem["problem"], "shape": fit.shape, "message": fit.message, "options": fit.options}
            | summary
            | {"seconds": seconds, "out": fit.path and str(fit.path), **single}
            | {"parameters": {name: dict(zip(table.header[1:], values, strict=True)) for name, *values in rows}}
        )
        return
    count, took = math.prod(fit.shape), "" if seconds is None else f" in {seconds:.3g} s"
    click.echo(
        f"{fit.problem['problem']:.100}: {' × '.join(f'{length:,}' for length in fit.shape or [1])}"
        f" fit{'s' * (count > 1)} of {fit.problem['points']:,} points, {fit.options['loss']} loss, {fit.method} on"
        f" {fit.backend}, {summary['evaluations']:,} evaluations{took}"
    )
    for status, own in fit.counts.items():
        if own:
            click.echo(f"  {own:>{len(f'{count:,}')},} {status.name}: {status.message}")
    if rows:
        click.echo()
        digits = [8 if not fit.shape else 5] * (len(table.header) - 2) + [3]
        texts = [[name, *(f"{v:.{k}g}" for v, k in zip(values, digits, strict=True))] for name, *values in rows]
        tables.write([table._replace(rows=texts)], style, sys.stdout)
    if not fit.shape:
        click.echo(f"chi2 = {fit.chi2:.8g}, dof = {fit.dof:,}")
    for note in summary["notes"]:
        click.echo(f"Note: {note}")
    if seconds is not None and fit.path:
        click.echo(f"Wrote {fit.path}")
    elif not fit.path and fit.shape:
        click.echo("To keep every fit, give --out FILE; then `gpucg show FILE --csv OUT` lists them.")

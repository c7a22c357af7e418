"""`gpucg problems`."""

import sys
from typing import Any

import click

from ..base.names import canonical, choose, look_up
from ..objectives.catalogue import Problem, catalogue, problem, suites
from ..objectives.formula import Formula
from ..studies import tables
from . import common


@click.command("problems")
@click.argument("name", required=False)
@click.option("--suite", help="Only this suite's.")
@click.option("--structure", help="Only those with this structure, such as banded.")
@click.option("--suites", "list_suites", is_flag=True, help="List the suites instead.")
@common.json_flag
def command(name: str | None, suite: str | None, structure: str | None, list_suites: bool, as_json: bool) -> None:
    """List the catalogue, or those whose id contains NAME; or show the problem NAME in full."""
    if list_suites:
        rows = [
            [key, len(found.problems), ", ".join(map(str, found.sizes)), found.note] for key, found in suites().items()
        ]
        if as_json:
            return common.print_json({key: vars(found) for key, found in suites().items()})
        return tables.write([tables.Table("", ["suite", "problems", "sizes", "note"], rows)], "terminal", sys.stdout)
    found = look_up("suite", suite, suites()).members() if suite else list(catalogue())
    if structure:
        structure = choose("structure", structure, {item.structure: None for item in catalogue()})
        found = [item for item in found if item.structure == structure]
    if name:
        found = [item for item in found if canonical(name) in item.id]
        if not found or any(item.id == canonical(name) for item in found):
            record = _record(problem(name))
            if as_json:
                return common.print_json(record)
            return click.echo(
                "\n".join(
                    f"{key + ':':<11}{_line(value)}"
                    for key, value in record.items()
                    if value or (value == 0 and value is not False)
                )
            )
    if as_json:
        return common.print_json([_record(item) for item in found])
    rows = [[item.id, item.structure, str(item.sizes), " ".join(_record(item)["suites"])] for item in found]
    return tables.write([tables.Table("", ["id", "structure", "sizes", "suites"], rows)], "terminal", sys.stdout)


def _line(value: Any) -> str:
    return (
        ", ".join(f"{key} = {part}" for key, part in value.items())
        if isinstance(value, dict)
        else str(value).replace("'", "")
        if isinstance(value, list)
        else str(value)
    )


def _record(item: Problem) -> dict[str, Any]:
    def text(value: Any) -> Any:
        return value.text if isinstance(value, Formula) else value

    return {
        "id": item.id,
        "formula": item.formula.text,
        "where": {name: formula.text for name, formula in item.let.items()},
        "sizes": str(item.sizes),
        "start": text(item.start),
        "box": item.box,
        "minimum": text(item.known_minimum),
        "local": item.local,
        "structure": item.structure,
        "suites": [name for name, suite in suites().items() if item.id in suite.problems],
        "note": item.note,
    }

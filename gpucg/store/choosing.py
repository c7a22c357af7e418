"""Which of a file's blocks is the table: the one that is plainly the data, or else the one asked for."""

import itertools
from collections.abc import Sequence

from ..base.text import counted, printable
from .blocks import Block, find_blocks, is_heading, is_summary
from .cells import Misfit, Row
from .headers import column_names, header_above
from .reading import Reading

MINOR = 4  # a labelled table of another kind, with so many times fewer numbers than the data, is passed over
TINY = 10  # likewise a line or two of bare numbers; and settings may have so many times more
SHORT = 2  # rows, which are too few to make a table beside a longer one
MOST_LISTED = 8
PICK_LINES = "--lines A..B"


class Rivals(Misfit):
    """Several blocks might be the table. `lines` are the first and last of them all."""

    def __init__(self, line: int, cause: str, tables: Sequence[Block]) -> None:
        super().__init__(line, cause, sum(block.numbers for block in tables))
        self.lines = tables[0].lines[0], tables[-1].lines[1]


def blocks_to_read(rows: list[Row], how: Reading) -> list[Block]:
    """The blocks among the rows, or among the lines that `how` asks for. The rows above those may still be a header."""
    first = how.lines[0] if how.lines else 0
    above, inside = [row for row in rows if row.line < first], [row for row in rows if row.line >= first]
    blocks = find_blocks(inside, keep_summaries=bool(how.labels or how.lines), header_given=bool(how.header))
    while above and above[-1].values[0] is not None and above[-1].cells[0]:  # rows of data, which are no header
        above.pop()
    if above and blocks and blocks[0].place == 0:
        blocks[0] = Block(blocks[0].rows, above, 0)
    if not blocks:
        raise Misfit(rows[-1].line, "no row of numbers was found up to here", 0)
    return blocks


def choose_block(blocks: list[Block], how: Reading) -> tuple[Block, list[str]]:
    """The table, and a note on why it is that one if there were others."""
    main = max(blocks, key=lambda block: (not _is_settings(block, how), block.numbers, block.place))
    tables = [block for block in blocks if block is main or not _is_remark(block, main, how)]
    if how.table:
        if how.table > len(tables):
            raise Rivals(tables[0].lines[0], f"there is no table {how.table}; it holds {_listed(tables, how)}", tables)
        return tables[how.table - 1], [f"table {how.table} of {len(tables)}"]
    if how.lines and all(_continues(block, tables[0], how) for block in tables):
        return Block([row for block in tables for row in block.rows], tables[0].above, tables[0].place), []
    if how.first_line:
        for block in (block for block in blocks if block.lines[0] == how.first_line):
            return block, []
        raise Misfit(how.first_line, "no table begins here", 0)
    if len(blocks) > 1 and (wanted := how.names_wanted()):
        named = [block for block in blocks if wanted <= {name.casefold() for name in column_names(block, how)}]
        is_whole = len(named) == 1 and not any(_is_cut_off(named[0], block) for block in tables)
        if is_whole and (len(tables) > 1 or named[0] is not main):
            return named[0], ["its columns chose the table"]
    if not all(block is main or _is_minor(block, main) for block in tables):
        raise _refusal(tables, main, how)
    return main, []


def _is_settings(block: Block, how: Reading) -> bool:
    """Whether it has no header, and its rows are like `gain = 2`, `Gain,2` or a sentence."""
    return (all(row.is_keyed for row in block.rows) or _is_wordy(block)) and not _has_header(block, how)


def _continues(block: Block, first: Block, how: Reading) -> bool:
    """Whether it is like the first, under the same names or none."""
    renamed = _has_header(block, how) and column_names(block, how) != column_names(first, how)
    return block is first or (_are_alike(block, first) and not renamed and not is_heading(block.rows[0]))


def _has_header(block: Block, how: Reading) -> bool:
    """Whether words name all of its columns, and these are several. Anything less may be a title or a setting."""
    header = header_above(block, how)
    return bool(header and not (header.numbers or header.is_keyed) and header.filled >= max(block.rows[-1].filled, 2))


def _is_wordy(block: Block) -> bool:
    """Whether at least half of each row's filled cells are text."""
    return all(
        len(row.cells) - row.values.count(None) - row.cells.count("") <= row.values.count(None) for row in block.rows
    )


def _are_alike(block: Block, other: Block) -> bool:
    return (block.number_columns, block.labelled) == (other.number_columns, other.labelled)


def _is_cut_off(block: Block, other: Block) -> bool:
    """Whether they may be one table with a ragged row: no text lies between them, and their rows begin alike."""
    first, second = sorted((block, other), key=lambda each: each.place)
    top, is_lone = second.rows[0], len(second.rows) == 1 and not second.labelled
    set_off = (top.comments and not is_lone) or (top.spaced and block.labelled) or is_heading(top)
    return second.follows(first) and block.labelled == other.labelled and not set_off and not _are_alike(block, other)


def _is_remark(block: Block, main: Block, how: Reading) -> bool:
    """Whether it is plainly not the data, beside the block with the most numbers."""
    if all(is_summary(row.cells[0]) for row in block.rows):
        return True
    is_sentence = _is_wordy(block) and not block.labelled and not _is_wordy(main)
    is_count = block.place < main.place and [row.filled for row in block.rows] == [1]  # one number above the table
    if _is_cut_off(block, main) and not (is_sentence or is_count):
        return False
    if _is_settings(block, how) and not _is_settings(main, how):
        return block.numbers <= main.numbers * (TINY if len(main.rows) > 1 else 1)
    is_short, has_header = len(block.rows) <= SHORT, _has_header(block, how)
    if _are_alike(block, main) and not (block.labelled and len(block.number_columns) == 1):
        is_preamble = block.place < main.place and _has_header(main, how)
        return block.labelled and is_short and is_preamble and not has_header
    if block.labelled or _is_wordy(block):
        return block.numbers <= main.numbers and (is_short or not has_header)
    return is_short and block.numbers * TINY <= main.numbers and not has_header


def _is_minor(block: Block, main: Block) -> bool:
    """Whether it is a small table of another kind with labelled rows, such as each channel's settings."""
    is_apart = not _are_alike(block, main) and not _is_cut_off(block, main)
    return block.labelled and is_apart and block.numbers * MINOR <= main.numbers


def ragged(width: int, usual_line: int, usual_width: int) -> str:
    """The complaint about a row of another width than its table's."""
    cause = f"it has {width} values, but line {usual_line} has {usual_width}"
    return f"{cause}; mend it, or say which lines to read with {PICK_LINES}"


def _refusal(tables: Sequence[Block], main: Block, how: Reading) -> Rivals:
    for first, second in itertools.pairwise(tables):
        odd, whole = (first, second) if second is main else (second, first)
        if len(odd.rows) == 1 and _is_cut_off(first, second):
            width = max(whole.rows[0].filled, whole.rows[-1].filled)
            return Rivals(odd.lines[0], ragged(odd.rows[0].filled, whole.lines[0], width), tables)
    way_out = f"pick one with --table N, or lines with {PICK_LINES} (after the file's name, :table=N or :lines=A..B)"
    return Rivals(tables[1].lines[0], f"another table begins; it holds {_listed(tables, how)}; {way_out}", tables)


def _listed(tables: Sequence[Block], how: Reading) -> str:
    def described(number: int, block: Block) -> str:
        names = ", ".join(filter(None, column_names(block, how)))
        size = f"{len(block.rows):,} × {len(block.number_columns):,}"
        heading = f": {printable(names):.40}" if names else ""
        return f"{number} at lines {block.lines[0]}..{block.lines[1]} ({size}{heading})"

    shown = [described(number, block) for number, block in enumerate(tables[:MOST_LISTED], 1)]
    return f"{counted(len(tables), 'table')}: {', '.join(shown)}{', …' if len(tables) > MOST_LISTED else ''}"

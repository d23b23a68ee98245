"""Results as tables in the terminal. Names are printed as plain text, never interpreted as Rich markup."""

import re

from rich import box
from rich.console import Console
from rich.table import Table
from rich.text import Text

from ems_gym.report import leaderboard, phrases, sizes_words
from ems_gym.results.benchmark import Benchmark
from ems_gym.results.comparison import Comparison
from ems_gym.results.sizes import Sizing
from ems_gym.results.study import Study

_MAX_TABLE_WIDTH = 140
"""The maximum width of a terminal table, in characters, however narrow the terminal is."""
_MAX_CELL_WIDTH = 40
"""The number of characters beyond which a policy's name is continued on the next line of its table cell."""
_MAX_SITES_IN_DETAIL = 8
"""The largest number of sites for which a study prints each site's own table before the overall ranking."""


def plain_text(content: str, style: str = "") -> Text:
    """Return a string as one line of Rich text, with control characters blanked and no markup interpreted."""
    return Text(phrases.to_single_line(content), style)


def show(result: Comparison | Study, console: Console) -> None:
    """Print the tables and conclusions of a comparison, a multi-site study or a benchmark in the terminal."""
    if isinstance(result, Comparison):
        _show_comparison(result, console, is_only_site=True)
        return
    if isinstance(result, Benchmark):
        _show_benchmark(result, console)
        return
    if len(result.comparisons) <= _MAX_SITES_IN_DETAIL:
        for comparison in result.comparisons.values():
            _show_comparison(comparison, console, is_only_site=False)
            console.print()
    else:
        _print_lines(console, phrases.study_warnings(result), "yellow")
    _print_uncropped(console, _build_table(phrases.STUDY_HEADINGS, phrases.study_rows(result)))
    _print_lines(console, [phrases.study_headline(result)], "bold")
    _print_lines(console, phrases.study_verdicts(result))


def show_sizes(result: Sizing, console: Console) -> None:
    """Print the tables, recommendation and glossary of a battery sizing result in the terminal."""
    for table in [*sizes_words.sizing_tables(result), sizes_words.featured_tables(result)["sources"]]:
        _print_lines(console, [table["title"]])
        _print_uncropped(console, _build_table(table["headings"], table["rows"]))
    _print_lines(console, [sizes_words.answer(result)], "bold")
    _print_lines(
        console,
        [
            *sizes_words.caveats(result),
            *(f"{term}: {definition}" for term, definition in sizes_words.column_glossary(result)),
        ],
    )


def _show_benchmark(result: Benchmark, console: Console) -> None:
    """Print a benchmark's leaderboard, paired score differences, conclusion and notes in the terminal."""
    record = result.record()
    _print_lines(console, [leaderboard.provenance_line(record)])
    _print_uncropped(console, _build_table(leaderboard.HEADINGS, leaderboard.rows(record)))
    if leads := leaderboard.difference_rows(record):
        _print_uncropped(console, _build_table(leaderboard.DIFFERENCE_HEADINGS, leads))
    _print_lines(console, [leaderboard.answer(record)], "bold")
    _print_lines(console, [leaderboard.score_explanation(record)])
    _print_lines(console, [*result.notes, *phrases.study_warnings(result)], "yellow")


def _print_uncropped(console: Console, table: Table) -> None:
    """Print a table at its natural width, so that a narrow terminal wraps the lines instead of truncating numbers."""
    table.width = console.measure(table, options=console.options.update_width(_MAX_TABLE_WIDTH)).maximum
    console.print(table, crop=False)


def _print_lines(console: Console, lines: list[str], style: str = "") -> None:
    """Print each string on its own line in the terminal, as plain text in the given Rich style."""
    for line in lines:
        console.print(plain_text(line, style), soft_wrap=True)


def _build_table(headings: tuple[str, ...], rows: list[list[str]]) -> Table:
    """Build a Rich table from headings and rows, with the first column left-aligned and the others right-aligned."""
    table = Table(box=box.SIMPLE_HEAD, pad_edge=False, collapse_padding=True)
    table.add_column(headings[0], overflow="fold")
    for heading in headings[1:]:
        table.add_column(heading, justify="right", no_wrap=True)
    for row in rows:
        table.add_row(*map(_wrap_cell, row))
    return table


def _wrap_cell(content: str) -> Text:
    """Return a table cell as plain text, breaking a long list of settings onto indented lines after its commas."""
    lines = [""]
    for part in re.split(r"(?<=,)", phrases.to_single_line(content)):
        if lines[-1] and len(lines[-1] + part) > _MAX_CELL_WIDTH:
            lines.append("  ")
        lines[-1] += part
    return Text("\n".join(lines))


def _show_comparison(result: Comparison, console: Console, is_only_site: bool) -> None:
    """Print one site's policy ranking, bill breakdown, conclusion and warnings in the terminal.

    Advice on battery sizing is added only if the site is not part of a study.
    """
    _print_lines(console, [phrases.episode_line(result)])
    table = _build_table(phrases.HEADINGS, phrases.rows(result))
    for row in phrases.reference_rows(result):
        table.add_row(*row, style="dim")
    console.print(table)
    if parts := phrases.bill_breakdown_rows(result):
        console.print(_build_table(phrases.bill_breakdown_headings(result), parts))
    _print_lines(console, [phrases.answer(result)], "bold")
    _print_lines(console, [phrases.advice_for_owners(result)] if is_only_site else [])
    _print_lines(console, [phrases.SETTLEMENT_EXPLANATION, *phrases.verdicts(result)])
    _print_lines(console, phrases.comparison_warnings(result), "yellow")

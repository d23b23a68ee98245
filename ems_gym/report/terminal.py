"""Results as tables in the terminal. Names are printed as text, never as markup."""

from rich import box
from rich.console import Console
from rich.table import Table
from rich.text import Text

from ems_gym.report import leaderboard, phrases, sizes_words
from ems_gym.results.benchmark import Benchmark
from ems_gym.results.comparison import Comparison
from ems_gym.results.sizes import Sizing
from ems_gym.results.study import Study

_WIDEST = 140
_MOST_SITES_IN_FULL = 8


def text(content: str, style: str = "") -> Text:
    return Text(phrases.on_one_line(content), style)


def show(result: Comparison | Study, console: Console) -> None:
    if isinstance(result, Comparison):
        _show_comparison(result, console, is_alone=True)
        return
    if isinstance(result, Benchmark):
        _show_benchmark(result, console)
        return
    if len(result.comparisons) <= _MOST_SITES_IN_FULL:
        for one in result.comparisons.values():
            _show_comparison(one, console, is_alone=False)
            console.print()
    else:
        _say(console, phrases.study_remarks(result), "yellow")
    _print_whole(console, _table(phrases.STUDY_HEADINGS, phrases.study_rows(result)))
    _say(console, [phrases.study_answer(result)], "bold")
    _say(console, phrases.study_verdicts(result))


def show_sizes(result: Sizing, console: Console) -> None:
    for one in sizes_words.tables(result):
        _say(console, [one["title"]])
        _print_whole(console, _table(one["headings"], one["rows"]))
    _say(console, [sizes_words.answer(result)], "bold")
    _say(
        console,
        [*sizes_words.beside_the_answer(result), *(f"{term}: {words}" for term, words in sizes_words.terms(result))],
    )


def _show_benchmark(result: Benchmark, console: Console) -> None:
    record = result.record()
    _say(console, [leaderboard.provenance(record)])
    _print_whole(console, _table(leaderboard.HEADINGS, leaderboard.rows(record)))
    if leads := leaderboard.lead_rows(record):
        _print_whole(console, _table(leaderboard.LEAD_HEADINGS, leads))
    _say(console, [leaderboard.answer(record)], "bold")
    _say(console, [leaderboard.terms(record)])
    _say(console, [*result.notes, *phrases.study_remarks(result)], "yellow")


def _print_whole(console: Console, table: Table) -> None:
    """Figures are never cut to fit: a narrow terminal wraps the lines instead."""
    table.width = console.measure(table, options=console.options.update_width(_WIDEST)).maximum
    console.print(table, crop=False)


def _say(console: Console, lines: list[str], style: str = "") -> None:
    for line in lines:
        console.print(text(line, style), soft_wrap=True)


def _table(headings: tuple[str, ...], rows: list[list[str]]) -> Table:
    table = Table(box=box.SIMPLE_HEAD, pad_edge=False, collapse_padding=True)
    table.add_column(headings[0], overflow="fold")
    for heading in headings[1:]:
        table.add_column(heading, justify="right", no_wrap=True)
    for row in rows:
        table.add_row(*map(text, row))
    return table


def _show_comparison(result: Comparison, console: Console, is_alone: bool) -> None:
    _say(console, [phrases.episode_line(result)])
    table = _table(phrases.HEADINGS, phrases.rows(result))
    for row in phrases.end_rows(result):
        table.add_row(*row, style="dim")
    console.print(table)
    if parts := phrases.part_rows(result):
        console.print(_table(phrases.PART_HEADINGS, parts))
    _say(console, [phrases.answer(result)], "bold")
    _say(console, [phrases.for_owners(result)] if is_alone else [])
    _say(console, [phrases.STORED, *phrases.verdicts(result)])
    _say(console, phrases.remarks(result), "yellow")

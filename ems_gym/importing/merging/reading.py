"""Reading a set of files: grouping their tables, reading each group, and collecting all questions into one error.

When a group raises a question, it is read again with the likeliest answer, to find the questions that would follow.
Only those that do not depend on that answer are asked in the same round.
"""

from collections import defaultdict
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

from ems_gym.errors import InputError, suppress_notices
from ems_gym.importing.inference import flags
from ems_gym.importing.inference.column_questions import column_question, companion_questions
from ems_gym.importing.inference.columns import TablePlan, plan_table
from ems_gym.importing.inference.hints import MEANINGS, QUANTITIES, Hints, flag_for
from ems_gym.importing.inference.previews import preview_tables
from ems_gym.importing.inference.quantities import UndecidedColumnsError
from ems_gym.importing.inference.survey import survey_series
from ems_gym.importing.merging import flag_checks
from ems_gym.importing.merging.export import ConflictingValuesError, Export, read_table_group
from ems_gym.importing.parsing.table import Table, find_tables
from ems_gym.importing.parsing.typical_years import DEFAULT_YEAR
from ems_gym.importing.questions import Answer, Question, Questions

_MAX_TRIAL_READS = 10
"""Maximum number of times that a group of tables is read again with trial answers, to find further questions."""
_MAX_TRIAL_BYTES = 20_000_000
"""Maximum total size, in bytes, of files that are read again with trial answers."""
_MAX_RIVAL_TABLES = 8
"""Maximum number of tables with the same headings and times among which the user is asked to choose."""
_COLUMN_FLAGS = tuple(map(flag_for, QUANTITIES))
"""The flags that name the column of a quantity."""
_DEPENDENT_FLAGS = dict.fromkeys(_COLUMN_FLAGS, ("--unit", "--decimal", "--blanks", "--clock")) | {
    "--tz": ("--clock",),
    "--decimal": ("--unit",),
}
"""For the flag of a question, the flags of the questions that depend on its answer, and so wait for the next round."""


def read_exports(paths: Sequence[Path], hints: Hints) -> list[Export]:
    """Read files into one `Export` for each group of tables with the same structure, or raise `Questions`.

    Files of one kind, such as a year of daily files, are read together so that each helps to interpret the others.
    """
    tables, questions = _open_tables(paths, hints)
    names = dict.fromkeys(table.name for table in tables)
    by_pattern = {pattern: _tables_named(pattern, names) for pattern in hints.skipped}
    skipped = {name for selected in by_pattern.values() for name in selected}
    hints = replace(hints, skip=[pattern for pattern, selected in by_pattern.items() if not selected])
    if not (tables := [table for table in tables if table.name not in skipped]):
        raise InputError("--skip leaves out every file.")
    flag_checks.check_before_reading(tables, skipped, hints)
    names = dict.fromkeys(table.name for table in tables)
    may_try = sum(path.stat().st_size for path in paths) <= _MAX_TRIAL_BYTES
    read, failed = list[tuple[list[Table], Export]](), list[tuple[list[Table], InputError]]()
    for parts, own_hints in _group_tables(tables, hints):
        patterns = flags.patterns_for([table.name for table in parts], names)
        try:
            export = _read_or_ask(parts, own_hints)
            read.append((parts, _with_scope(export, patterns, own_hints, hints)))
        except Questions as first:
            with suppress_notices():
                found = _with_following_questions(first.questions, parts, own_hints, may_try)
            questions += [_restrict_question(question, patterns) for question in found]
        except InputError as error:
            if (
                isinstance(error, ConflictingValuesError)
                and 1 < len(parts) <= _MAX_RIVAL_TABLES
                and _overlap(parts, plan := plan_table(parts[0], own_hints))
            ):
                questions.append(_rival_tables_question(parts, plan))
                continue
            failed.append((parts, error))
    questions += [_leave_out_question(parts, error, paths, names, bool(read or questions)) for parts, error in failed]
    if questions:
        raise Questions(
            _tidy(questions, [export for parts, export in read if not parts[0].sheet.needs_year]),
            preview_tables(tables),
        )
    flag_checks.check_after_reading(read, hints)
    return [export for _, export in read]


def _open_tables(paths: Sequence[Path], hints: Hints) -> tuple[list[Table], list[Question]]:
    """Return the tables in the files, and the question of the year if a file names none and the user has not."""
    tables, questions = [], []
    options = flags.options_by_table(hints, list(map(str, paths)))
    for path in paths:
        try:
            tables += find_tables(path, flags.for_table(hints, options[str(path)]).year)
        except Questions as asked:
            questions += asked.questions
            tables += find_tables(path, DEFAULT_YEAR)
    return tables, questions


def _tables_named(pattern: str, names: dict[str, None]) -> list[str]:
    """Return the files and sheets that a --skip value names. Without a point or a star, it must be a full name."""
    return flags.select_names(pattern, names) if pattern in names or set(pattern) & set(".*") else []


def _group_tables(tables: list[Table], hints: Hints) -> list[tuple[list[Table], Hints]]:
    """Return the groups of tables that have the same plan and the same options, each with those options.

    Tables that cover the same times and do not say what they hold stay apart, since they may hold different things.
    """
    options = flags.options_by_table(hints, [table.name for table in tables])
    groups: dict[tuple[object, ...], list[Table]] = defaultdict(list)
    for table in tables:
        try:
            plan: TablePlan | tuple[str, ...] = plan_table(table, flags.for_table(hints, options[table.name]))
        except InputError:  # it is raised again when the group is read
            plan = tuple(table.header)
        groups[plan, options[table.name]].append(table)
    result = []
    for (key, _), parts in groups.items():
        own_hints = flags.for_table(hints, options[parts[0].name])
        if isinstance(key, TablePlan) and not key.sources and _overlap(parts, key):
            result += [([table], own_hints) for table in parts]
        else:
            result.append((parts, own_hints))
    return result


def _overlap(parts: list[Table], plan: TablePlan) -> bool:
    """Return whether over a quarter of the timestamps in the first rows of some tables occur in more than one."""
    times = [{tuple(row[column] for column in plan.time) for row in table.head} for table in parts]
    return len(set().union(*times)) < 0.75 * sum(map(len, times))


def _read_or_ask(parts: list[Table], hints: Hints) -> Export:
    """Read a group of tables, and survey their columns to raise `Questions` if the user must choose among them."""
    plan = plan_table(parts[0], hints)
    try:
        return read_table_group(parts, plan, hints)
    except UndecidedColumnsError as undecided:
        candidates = survey_series(parts, plan, hints)
        question = column_question(parts, candidates, undecided, hints)
        raise Questions(
            [question, *(companion_questions(parts, candidates, hints) if not plan.sources else [])]
        ) from None


def _with_following_questions(first: list[Question], parts: list[Table], hints: Hints, may_try: bool) -> list[Question]:
    """Return a group's first questions, and those that trial answers lead to and that hold whatever is answered."""
    questions, latest, trial = list(first), first, hints
    with suppress(InputError):
        for _ in range(_MAX_TRIAL_READS if may_try else 0):
            if _flag_of(latest[0]) == "--time":  # nothing else can be known before the times
                break
            try:
                _read_or_ask(parts, trial := flags.with_answers(trial, [question.answers[0] for question in latest]))
                break
            except Questions as following:
                latest, asked = following.questions, set(map(_flag_of, questions))
            waiting = {"--time", *(flag for earlier in asked for flag in _DEPENDENT_FLAGS.get(earlier, ()))}
            questions += [item for item in latest if _flag_of(item) not in waiting and item not in questions]
    with suppress(InputError):
        plan = plan_table(parts[0], hints)
        if may_try and plan.sources and (plan.unused or plan.label is not None):
            candidates = survey_series(parts, plan, replace(hints, dates=trial.dates))
            asked = set(map(_flag_of, questions))
            questions += [item for item in companion_questions(parts, candidates, hints) if _flag_of(item) not in asked]
    return questions


def _flag_of(question: Question) -> str:
    """Return the flag of a question's likeliest answer, which says what the question is about."""
    return question.answers[0].flags[0]


def _restrict_question(question: Question, patterns: tuple[str, ...]) -> Question:
    """Make a question's answers apply only to some of the files. One about columns also offers to leave those out."""
    answers = [flags.restrict_answer(answer, patterns) for answer in question.answers]
    if patterns and _flag_of(question) in _COLUMN_FLAGS and len({answer.flags[0] for answer in question.answers}) > 1:
        answers.insert(min(len(answers), 4), _leave_out(patterns))
    return Question(question.text, tuple(answers))


def _leave_out(patterns: Sequence[str]) -> Answer:
    """Build the answer that leaves out some files or sheets."""
    return Answer("leave this table out", tuple(word for pattern in patterns for word in ("--skip", pattern)))


def _rival_tables_question(parts: list[Table], plan: TablePlan) -> Question:
    """Build the question for tables that have the same headings and cover the same times, but with other values."""
    source, answers = plan.sources[0], []
    for table in parts:
        others = [other.name for other in parts if other is not table]
        answers.append(Answer(f"use only {table.name}, with {table.describe(source.column)}", _leave_out(others).flags))
    if len(plan.sources) == 1 and source.quantity in ("load", "import", "pv", "export") and not source.flag:
        number = source.column + 1
        added = tuple(word for table in parts for word in (flag_for(source.quantity), f"{table.name}:{number}"))
        answers.append(Answer("add them up, since each is a part", added))
        answers += [
            Answer(f"{table.name} holds {MEANINGS[quantity]}", ("--per-file", f"{table.name}:{quantity}={number}"))
            for quantity in ("export", "pv", "import", "load")
            for table in parts
            if quantity != source.quantity
        ]
    names = " and ".join(table.name for table in parts)
    return Question(f"{names} have the same headings and times, but different values. What are they?", tuple(answers))


def _leave_out_question(
    parts: list[Table], error: InputError, paths: Sequence[Path], names: dict[str, None], has_others: bool
) -> Question:
    """Offer to leave out an unreadable sheet or archive member if there are others; otherwise raise its error."""
    if not has_others or Path(parts[0].name) in paths:
        raise error
    patterns = flags.patterns_for([table.name for table in parts], names)
    return Question(f"{error} Should it be left out?", (_leave_out(patterns),))


def _tidy(questions: list[Question], exports: list[Export]) -> list[Question]:
    """Ask only once for the time zone and for the year, and offer first the years that the other files cover."""
    years = {
        str(time.year)
        for export in exports
        if len(export.frame)
        for time in export.frame.index[[len(export.frame) // 2]]
    }
    unique: dict[object, Question] = {}
    for question in questions:
        if _flag_of(question) == "--year":
            question = Question(
                question.text, tuple(sorted(question.answers, key=lambda item: item.flags[1] not in years))
            )
        unique.setdefault(_flag_of(question) if _flag_of(question) in ("--tz", "--year") else question, question)
    return list(unique.values())


def _with_scope(export: Export, patterns: tuple[str, ...], own_hints: Hints, hints: Hints) -> Export:
    """Record which files an export came from. A column named only for those is not summed with other files' columns."""
    own = {flag for named in own_hints.columns.values() for flag in named}
    own -= {flag for named in hints.columns.values() for flag in named}
    parts = {column: "" if any(flag in part for flag in own) else part for column, part in export.parts.items()}
    return replace(export, parts=parts, patterns=patterns)

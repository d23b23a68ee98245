"""Building the questions about which column holds which quantity. Any numeric series can be chosen."""

import itertools
import re

from ems_gym.errors import InputError
from ems_gym.importing.inference.hints import MEANINGS, NO_COLUMN, PRICES, Hints, flag_for, flag_value
from ems_gym.importing.inference.quantities import UndecidedColumnsError
from ems_gym.importing.inference.survey import Candidate, likely_quantities, rank_candidates
from ems_gym.importing.inference.units import not_electricity_error
from ems_gym.importing.parsing import vocabulary
from ems_gym.importing.parsing.table import Table, group_name
from ems_gym.importing.questions import Answer, Question


def column_question(
    parts: list[Table], candidates: list[Candidate], undecided: UndecidedColumnsError, hints: Hints
) -> Question:
    """Build the question that settles what a table's columns hold, or which of them holds one quantity."""
    if undecided.quantity is None:
        return _unknown_columns_question(parts, candidates, hints)
    quantity = undecided.quantity
    usable = [item for item in candidates if not item.volume_unit]
    favoured = [item for item in usable if item.heading in undecided.headings]
    ranked = rank_candidates(usable, favoured)
    answers = [_answer([item], quantity) for item in ranked]
    if len(favoured) > 1 and quantity not in PRICES:
        answers.insert(len(favoured), _answer(favoured, quantity))
    if quantity not in hints.columns:
        answers.insert(len(favoured) + 1, _no_column(quantity))
    return Question(f"{group_name(parts)}: {undecided.finding}. Which holds {MEANINGS[quantity]}?", tuple(answers))


def _unknown_columns_question(parts: list[Table], candidates: list[Candidate], hints: Hints) -> Question:
    """Build the question for a table of which no heading is understood. Each answer pairs a series with a quantity."""
    name, varying = group_name(parts), [item for item in candidates if item.distinct > 1] or candidates
    if not candidates:
        raise InputError(f"{name} has no column of numbers to read, among {parts[0].headings}.")
    if all(item.volume_unit or (vocabulary.is_gas_or_water(item.heading) and not item.unit) for item in varying):
        raise not_electricity_error(name, varying[0].heading, varying[0].volume_unit)
    ranked = _rank_for_main_series(candidates)
    has_solar = any(item.looks_solar for item in ranked)
    choices = [
        [
            _answer([item], quantity)
            for quantity in likely_quantities(parts[0], item, has_solar)
            if NO_COLUMN not in hints.columns.get(quantity, ())
            and not (quantity in PRICES and quantity in hints.columns)
        ]
        for item in ranked
    ]
    count = sum(item.distinct > 1 for item in ranked)  # all answers about constant columns come last
    rounds = itertools.chain(itertools.zip_longest(*choices[:count]), choices[count:])
    answers = [answer for same_rank in rounds for answer in same_rank if answer]
    sums = [
        _answer(group, quantity)
        for group in _similar_columns(ranked)
        for quantity in ("load", "import", "pv", "export")
    ]
    answers[count:count] = sums
    if not answers:
        raise InputError(f"Every reading of {name} was left out. Check the flags that name columns.")
    return Question(
        f"{name}: cannot tell what its columns hold. Which is the main one, and what is it?", tuple(answers)
    )


def _rank_for_main_series(candidates: list[Candidate]) -> list[Candidate]:
    """Rank the series of an unknown table. If the best looks solar and the next does not, the next comes first."""
    ranked = rank_candidates([item for item in candidates if not item.volume_unit], [])
    for index, item in enumerate(ranked[:3]):
        is_comparable = item.unit == ranked[0].unit and not vocabulary.is_unrelated_quantity(item.heading)
        if not item.looks_solar and item.distinct > 12 and is_comparable:
            return [item, *ranked[:index], *ranked[index + 1 :]]
    return ranked


def _similar_columns(candidates: list[Candidate]) -> list[list[Candidate]]:
    """Return the groups of two to four series whose headings differ only in numbers, registers or phases."""
    groups: dict[str, list[Candidate]] = {}
    for item in sorted(candidates, key=lambda item: item.column):
        if item.distinct > 1 and not vocabulary.is_unrelated_quantity(item.heading):
            stem = re.sub(r"[\d ]", "", vocabulary.REGISTER.sub("", vocabulary.normalise_text(item.heading)))
            groups.setdefault(stem, []).append(item)
    return [group for group in groups.values() if 2 <= len(group) <= 4]


def companion_questions(parts: list[Table], candidates: list[Candidate], hints: Hints) -> list[Question]:
    """Build the questions of whether unused series hold a quantity that the table seems to lack.

    These never stop an import by themselves. They are only asked beside another question about the same table.
    """
    found = {item.quantity for item in candidates} - {None}
    free = [item for item in _rank_for_main_series(candidates) if item.quantity is None and item.distinct > 1]
    if "export" not in found or found & {"load", "import", "grid"} or {"load", "import"} & set(hints.columns):
        return _solar_questions(parts, candidates, hints)
    if not (free := [item for item in free if not vocabulary.is_unrelated_quantity(item.heading)]):
        return []
    answers = [_answer(series, "import") for series in [*_similar_columns(free), *([item] for item in free)]]
    return [
        Question(f"{group_name(parts)}: which column holds {MEANINGS['import']}?", (*answers, _no_column("import")))
    ]


def _solar_questions(parts: list[Table], candidates: list[Candidate], hints: Hints) -> list[Question]:
    """Build the questions of whether an unused series that is idle for hours each day is PV output or export."""
    found = {item.quantity for item in candidates} - {None}
    if found >= {"load", "pv"} or (found and found <= set(PRICES)):
        return []
    ranked = _rank_for_main_series(candidates)
    free = [item for item in ranked[0 if found else 1 :] if item.quantity is None]
    suspects = [
        item
        for item in free
        if item.is_idle_for_hours
        and not vocabulary.is_unrelated_quantity(item.heading)
        and not (item.unit and item.unit.kind == "price")
    ]
    if not suspects:
        return []
    main = next((item for item in ranked if item.quantity in ("load", "import")), ranked[0])
    solar = sorted((item for item in suspects if item.looks_solar), key=lambda item: -abs(item.by_hour[12]))
    is_net_metered = main.zero_share > 0.05 and not main.looks_solar
    # Beside an import, a single solar series is the export. Of two, the larger is the PV output.
    roles = ["pv", "export"][-len(solar) :] if is_net_metered and "export" not in found else ["pv"]
    likely = {} if main.looks_solar else dict(zip(roles, solar, strict=False))
    questions = []
    for quantity in ("pv", "export"):
        if quantity not in found and quantity not in hints.columns:
            first = [_answer([likely[quantity]], quantity)] if quantity in likely else []
            others = [_answer([item], quantity) for item in [*suspects, *free]]
            answers = tuple(dict.fromkeys([*first, _no_column(quantity), *others]))
            questions.append(Question(f"{group_name(parts)}: does another column hold {MEANINGS[quantity]}?", answers))
    return questions


def _answer(series: list[Candidate], quantity: str) -> Answer:
    """Build the answer that one series, or the sum of several, holds a quantity."""
    flags = tuple(
        word for item in series for word in (flag_for(quantity), flag_value(item.column, item.label, quantity))
    )
    subject = str(series[0]) if len(series) == 1 else f"the sum of {' and '.join(map(str, series[:4]))}"
    return Answer(f"{subject}{' and more' if series[4:] else ''} is {MEANINGS[quantity]}", flags)


def _no_column(quantity: str) -> Answer:
    """Build the answer that no column holds a quantity."""
    return Answer(f"no column is {MEANINGS[quantity]}", (flag_for(quantity), NO_COLUMN))

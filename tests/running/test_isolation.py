"""A result does not depend on ``jobs`` or on the runs before it, or else its row says so."""

import functools
import json
import random
from typing import ClassVar

import numpy as np
import pytest

from ems_gym import Notice, Policy, audit, compare
from ems_gym.running.isolation import ISOLATION_UNCHECKED_NOTE, RUNS_INTERFERE_NOTE
from ems_gym.running.specs import load_policy
from tests.helpers import Steady, cli, flat_site, house

SITES = [flat_site(load=load, buy=[0.1, 0.3], days=4, step="2h") for load in (0.2, 0.6, 0.9)]
MINE = """
import functools
import neighbour
from ems_gym import Policy

print("loading")

@functools.cache
def first_load():
    return []

class Mine(Policy):
    seen = []

    def power(self, view):
        type(self).calls = getattr(type(self), "calls", 0) + 1
        for memory in (self.seen, first_load(), neighbour.LOADS):
            memory.append(view.load_kw[-1])
        return -(self.seen[0] + first_load()[0] + neighbour.LOADS[0] + self.calls / 100) / 9
"""


@pytest.fixture
def spec(tmp_path):
    (tmp_path / "neighbour.py").write_text("LOADS = []")
    (tmp_path / "mine.py").write_text(MINE)
    return f"{tmp_path}/mine.py:Mine"


def rows(study):
    return [one.table.iloc[0] for one in study.comparisons.values()]


@pytest.mark.parametrize("jobs", [1, 2])
def test_a_policy_from_a_file_gives_on_every_site_and_seed_what_it_gives_alone(spec, jobs):
    alone = [compare(site, {"mine": load_policy(spec)}).table["bill"].item() for site in SITES]
    together = rows(compare(SITES, {"mine": load_policy(spec)}, seeds=2, jobs=jobs))
    assert [(row["bill"], row["notes"]) for row in together] == [(bill, []) for bill in alone]


def test_a_file_that_is_edited_during_a_comparison_changes_no_run(spec, tmp_path):
    policy, expected = load_policy(spec), compare(SITES[0], {"mine": load_policy(spec)}).table["bill"].item()
    (tmp_path / "mine.py").write_text("raise RuntimeError")
    assert compare(SITES[0], {"mine": policy}).table["bill"].item() == expected


def test_what_a_file_prints_at_each_load_stays_out_of_the_json_and_it_passes_the_audit(spec):
    assert json.loads(cli("compare", "-c", spec, "--days", 1, "--seeds", 2, "--json").out)["seeds"] == [0, 1]
    assert audit(house(), load_policy(spec), days=1, cuts=1).passed


def accumulating():
    class Accumulating(Policy):
        loads: ClassVar = []

        def power(self, view):
            self.loads.append(view.load_kw[-1])
            return -len(self.loads) / 500

    return Accumulating()


def filled_once():
    """Repeating its first run would show nothing, because the cache then holds what that run put in."""
    cache = {}

    class FilledOnce(Policy):
        def power(self, view):
            return -cache.setdefault(view.time.hour, view.load_kw[-1])

    return FilledOnce()


CURRENT = []


@functools.cache
def usual_load(hour):
    return CURRENT.pop()


class BehindFunctoolsCache(Policy):
    def power(self, view):
        CURRENT[:] = [view.load_kw[-1]]
        power_kw = -usual_load(view.time.hour)
        CURRENT.clear()
        return power_kw


@pytest.mark.parametrize(
    ("build", "sites", "jobs"),
    [(accumulating, SITES[:1], 1), (accumulating, SITES, 2), (filled_once, SITES, 1), (BehindFunctoolsCache, SITES, 1)],
)
def test_an_object_whose_shared_state_changes_its_decisions_is_flagged_on_every_site(build, sites, jobs):
    with pytest.warns(Notice, match="depends on earlier runs"):
        study = compare(sites, {"leaky": build(), "steady": Steady(0.1)}, jobs=jobs)
    for one in study.comparisons.values():
        assert one.table["notes"].tolist() == [[RUNS_INTERFERE_NOTE], []]


def test_shared_state_that_changes_no_decision_is_not_flagged():
    calls = []

    class Counting(Policy):
        def power(self, view):
            calls.append(view.time)
            return 0.1

    assert [row["notes"] for row in rows(compare(SITES, {"counting": Counting()}))] == [[]] * 3
    assert len(calls) == 3 * 24


def test_a_policy_that_changes_shared_state_and_cannot_be_sent_to_a_process_says_so():
    numbers, calls = (number for number in range(9)), []

    class Unpicklable(Policy):
        def power(self, view):
            calls.append(numbers)
            return 0.1

    with pytest.warns(Notice, match="could not be run again"):
        assert compare(SITES[0], {"own": Unpicklable()}).table["notes"].item() == [ISOLATION_UNCHECKED_NOTE]


class GlobalGenerators(Policy):
    def power(self, view):
        return random.random() - np.random.random()  # noqa: NPY002


def test_the_global_generators_follow_the_seed_and_are_restored():
    state = random.getstate()
    bills = [compare(SITES[0], {"own": GlobalGenerators()}, seed=seed).table["bill"].item() for seed in (0, 1, 0)]
    assert bills[0] == bills[2] != bills[1]
    assert random.getstate() == state
    assert audit(house(), GlobalGenerators(), days=1, cuts=1).verdict == "non-deterministic"


def test_an_unrelated_last_site_does_not_hide_a_dependence_and_a_printed_study_shows_it():
    cache = {}

    class ByDate(Policy):
        def power(self, view):
            return -cache.setdefault(view.time, view.load_kw[-1])

    with pytest.warns(Notice, match="depends on earlier runs"):
        study = compare([*SITES[:2], flat_site(days=4, step="2h", start="2024-06-03")], {"leaky": ByDate()})
    assert f"leaky: {RUNS_INTERFERE_NOTE}" in repr(study)


@pytest.mark.filterwarnings("ignore:.*[Rr]eused")
def test_a_cache_that_an_earlier_call_filled_is_flagged_and_stays_so_when_resumed(tmp_path):
    policy = filled_once()
    assert compare(SITES[0], {"leaky": policy}).table["notes"].item() == []
    with pytest.warns(Notice, match="depends on earlier runs"):
        compare(SITES[1], {"leaky": type(policy)()}, out=tmp_path)
    resumed = compare(SITES[1], {"leaky": filled_once()}, out=tmp_path, resume=True)
    assert (resumed.reused_runs, resumed.table["notes"].item()) == (1, [RUNS_INTERFERE_NOTE])

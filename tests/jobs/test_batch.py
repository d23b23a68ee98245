"""A study holds only a few sites at once."""

import copy
import gc
import pickle
import shutil
import tracemalloc

import pandas as pd
import pytest

from controllers import Rule
from ems_gym import InputError, Site, compare, load_results
from ems_gym.results import folder
from tests.helpers import Steady, flat_site, house

POLICIES = {"rule": Rule(), "steady": Steady(0.1)}


def homes(count, days=40):
    frame = house().frame[: 24 * days]
    return (Site(frame.assign(load_kw=frame["load_kw"] * (1 + at)), f"home {at}") for at in range(count))


@pytest.mark.parametrize("jobs", [1, 2])
def test_a_generator_and_a_folder_give_what_a_list_does_even_once_the_folder_is_gone(tmp_path, jobs):
    held = compare(list(homes(7)), POLICIES, days=2)
    streamed = compare(homes(7), POLICIES, days=2, jobs=jobs, out=tmp_path / "out")
    shutil.rmtree(tmp_path / "out")
    for study in (streamed, pickle.loads(pickle.dumps(streamed)), copy.deepcopy(streamed)):
        pd.testing.assert_frame_equal(study.scores, held.scores)
        for name, one in held.comparisons.items():
            pd.testing.assert_frame_equal(study.comparisons[name].trace("rule"), one.trace("rule"))
            pd.testing.assert_frame_equal(study.comparisons[name].daily_savings, one.daily_savings)


def test_with_a_folder_a_further_site_takes_the_memory_of_its_figures_and_not_of_its_data(tmp_path, monkeypatch):
    monkeypatch.setattr("ems_gym.report.page._MOST_SITE_PAGES", 0)
    monkeypatch.setattr(folder, "_MOST_SITES_IN_MEMORY", 0)

    def peak(work):
        gc.collect()
        tracemalloc.start()
        work()
        size = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return size

    def peaks(count):
        sites, out = (flat_site(buy=[0.1, 0.3], days=30) for _ in range(count)), tmp_path / str(count)
        return peak(lambda: compare(sites, {"rule": Rule()}, start="2024-01-28", out=out)), peak(
            lambda: load_results(out)
        )

    _, few, many = map(peaks, (2, 3, 9))
    data = 30 * 144 * 5 * 8
    assert max(many[0] - few[0], many[1] - few[1]) / 6 < data / 4


def test_a_site_that_lacks_the_days_is_refused_before_any_run(tmp_path):
    with pytest.raises(InputError, match="outside the data"):
        compare(iter([*homes(2), *homes(1, days=5)]), POLICIES, start="2023-03-20", out=tmp_path / "out")
    assert not (tmp_path / "out").exists()


def test_an_empty_generator_is_refused():
    with pytest.raises(InputError, match="empty"):
        compare(homes(0), POLICIES)


def test_any_collection_of_sites_is_a_study():
    sites = {one.name: one for one in homes(2)}
    assert list(compare(sites.values(), POLICIES, days=1).comparisons) == list(sites)

import numpy as np
import pytest

from controllers.rl.training_data import augment_site, split_site
from ems_gym import InputError, PeakCharge, Tariff
from ems_gym.view.settings import Settings
from tests.helpers import flat_site


def numbered_days(days):
    """Each day's load is its number, from 1 January."""
    return flat_site(load=np.arange(days).repeat(24), days=days, step="1h", start="2024-01-01", tz="UTC")


@pytest.mark.parametrize(
    ("days", "until", "seen", "spells", "back"),
    [
        (120, None, 60, {26: 4, 56: 4}, 7),
        (300, "2024-08-28", 240, dict.fromkeys(range(36, 240, 40), 4), 7),
        (9, "2024-01-10", 9, {7: 2}, 3),
        (12, None, 6, {5: 1}, 2),
    ],
)
def test_spells_are_spread_over_the_seen_days_and_replaced_in_what_is_learned(days, until, seen, spells, back):
    split = split_site(numbered_days(days), until, Settings())
    dates = [str(np.datetime64("2024-01-01") + day) for day in range(seen + 1)]
    held_out = {first + day for first, length in spells.items() for day in range(length)}
    assert (split.first, split.last, split.until) == (dates[0], dates[-2], dates[-1])
    assert split.spells == [{"start": dates[first], "days": length} for first, length in spells.items()]
    assert split.seen.frame["load_kw"].tolist() == np.arange(seen).repeat(24).tolist()
    learned = [day - back if day in held_out else day for day in range(seen)]
    assert split.learning.frame["load_kw"].tolist() == np.repeat(learned, 24).tolist()


@pytest.mark.parametrize("until", ["2024-01-06", "2024-01-22"])
def test_too_few_days_or_a_date_past_the_data_is_refused(until):
    with pytest.raises(InputError, match="at least 6 days"):
        split_site(numbered_days(20), until, Settings())


def test_variants_rescale_the_sun_and_move_prices_by_weeks_and_up_to_two_hours():
    days, hours = np.divmod(np.arange(98 * 24), 24)
    site = flat_site(
        pv=(hours == 12) * (1.0 + (days == 0)), buy=1.0 + (hours == 12) * (days % 7 == 3), days=98, step="1h", tz="UTC"
    )
    first, *others = (one.frame.to_numpy() for one in augment_site(site, 300, np.random.default_rng(0)))
    _, pv, buy, _ = np.array(others).transpose(2, 0, 1)
    assert (len(others), first.tolist()) == (299, site.frame.to_numpy().tolist())
    assert (pv.max(axis=1).min(), pv.max()) == pytest.approx((1.4, 3.0), abs=0.04)
    assert set(pv.argmax(axis=1) % 24) == {12}
    assert np.mean(pv.argmax(axis=1) == 12) == pytest.approx(0.5, abs=0.1)
    assert set(buy.argmax(axis=1) % (7 * 24) - 3 * 24) == {10, 11, 12, 13, 14}
    assert (buy.max(axis=1).min(), buy.max()) == pytest.approx((1.7, 2.8), abs=0.05)


def test_variants_rescale_the_load_move_its_base_and_blend_it_with_the_same_hour_of_another_week():
    marked = 49 * 24
    site = flat_site(load=1.0 + (np.arange(98 * 24) == marked), days=98, step="1h", tz="UTC")
    loads = np.array([one.frame["load_kw"] for one in augment_site(site, 300, np.random.default_rng(0))[1:]])
    above = loads - loads.min(axis=1, keepdims=True)
    factors = above.sum(axis=1)
    assert (factors.min(), factors.max()) == pytest.approx((0.67, 1.49), abs=0.02)
    bases, kept = loads.min(axis=1) / factors, above[:, marked] / factors
    assert (bases.min(), bases.max(), kept.min(), kept.max()) == pytest.approx((0.3, 1.7, 0.5, 1), abs=0.02)
    assert set(np.flatnonzero(above.max(axis=0) > 1e-9) - marked) == {168 * weeks for weeks in range(-4, 5)}


def test_many_sites_validate_in_turn_and_a_peak_charge_on_four_weeks():
    site, peaks = numbered_days(240), Settings(tariff=Tariff(peaks=[PeakCharge(10)]))
    turns = [split_site(site, "2024-08-28", Settings(), place, 30).spells for place in (0, 15)]
    assert turns == [[{"start": "2024-08-24", "days": 4}], [{"start": "2024-05-02", "days": 4}]]
    split = split_site(site, "2024-08-28", peaks)
    assert split.spells == [{"start": "2024-07-31", "days": 28}]
    assert split.learning.frame["load_kw"].max() == 211

import dataclasses
import json
import math
import warnings

import pytest

from ems_gym import Battery, Grid, InputError, Notice, PeakCharge, Period, Site, Tariff
from ems_gym.billing.tariff import tariff_from_dict
from ems_gym.loading.config import read_config
from tests.helpers import flat_site


def test_time_of_use_follows_the_local_clock_the_day_and_the_season():
    periods = [Period(0.5, "17:00-20:00", days=["Friday"], months=[3]), Period(0.1, "22:30-06:00")]
    prices = Tariff(0.2, periods=periods).apply(flat_site(start="2024-03-29", days=8)).frame["buy_price"]
    expected = {"03-29 17:00": 0.5, "03-29 20:00": 0.2, "03-30 17:00": 0.2, "04-05 17:00": 0.2}
    expected |= {"03-31 05:50": 0.1, "03-31 06:00": 0.2, "03-31 22:20": 0.2, "03-31 22:30": 0.1}
    assert {time: prices[f"2024-{time}"] for time in expected} == expected


def test_a_market_tariff_does_not_stack_even_through_a_file(tmp_path):
    tariff = Tariff("market", "market", markup=0.1, tax=0.2)
    tariff.apply(flat_site(buy=[0.05, -0.2])).write(tmp_path / "site.csv")
    frame = tariff.apply(Site.read(tmp_path / "site.csv")).frame
    assert frame["buy_price"].tolist()[:2] == pytest.approx([0.18, -0.12])
    assert frame["sell_price"].tolist()[:2] == [0.05, -0.2]


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "cp1252"])
def test_a_toml_file_holds_the_battery_the_grid_and_the_tariff(tmp_path, encoding):
    content = (
        "# été\n[battery]\ncapacity_kwh = 5\n[grid]\nexport_limit_kw = "
        "3\n[tariff]\nbuy = 0.3\n[[tariff.periods]]\nprice = 0.1\n"
    )
    (tmp_path / "home.toml").write_text(content, encoding)
    config = read_config(tmp_path / "home.toml")
    assert (config.battery, config.grid, config.tariff) == (
        Battery(5),
        Grid(None, 3),
        Tariff(0.3, periods=[Period(0.1)]),
    )


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("[batery]", "Did you mean 'battery'"),
        ("[battery]\ncapacity = 5", "Did you mean 'capacity_kwh'"),
        ("battery = 5", "must be a table"),
        ("[tariff]\ntax = 20", "a share such as 0.2"),
        ("[tariff]\nbuy = 'spot'", '"market"'),
        ("[[tariff.periods]]\nhours = '1-2'", "needs a price"),
        ("[[tariff.periods]]\nprice = 1\nhours = 'night'", "22:00-06:00"),
        ("[[tariff.periods]]\nprice = 1\ndays = ['lun']", "Unknown day"),
        ("[data]\ntz = 'Paris'", "Unknown time zone"),
        ("[grid]\nimport_limit_kw = 3,5", "line 2"),
        ("[[tariff.peaks]]\nper_kwh = 1", "Did you mean 'per_kw'"),
        ("[[tariff.peaks]]\nper_kw = -1", "per_kw"),
        ("[[tariff.peaks]]\nper_kw = 1\nsteps = [[1, 2]]", "not both"),
        ("[[tariff.peaks]]\nsteps = [1, 2]", "pairs"),
        ("[[tariff.peaks]]\nsteps = [[5, 1], [2, 3]]", "limits must rise"),
        ("[[tariff.peaks]]\nsteps = [[2, 3], [5, 1]]", "must not fall"),
        ("[[tariff.peaks]]\ntop_days = 32", "top_days"),
        ("[[tariff.peaks]]\nminutes = 7", "divide a day"),
        ("[[tariff.peaks]]\nminutes = 15\n[[tariff.peaks]]\nminutes = 30", "different minutes"),
        ("[[tariff.peaks]]\nhours = 'sat 1-2'\ndays = ['mon']", "none of its days"),
        ("[tariff]\nholidays = 'Atlantis'", "ISO 3166"),
        ("[tariff]\nholidays = 'DE-XX'", "ISO 3166"),
        ("[tariff]\nholidays = true", "ISO 3166"),
        ("[tariff]\ncurrency = 5", "text"),
        ("[tariff]\nsell = 'retail'", '"buy"'),
        ("[battery]\ngrid_charging = 'no'", "true or false"),
        ("[battery]\nreserve_kwh = 13", "leaves none"),
        ("[battery]\nreserve_kwh = 3\ninitial_kwh = 2", "below its reserve"),
        ("[grid]\ncurtail = 'yes'", "true or false"),
        ('{"items": []}', "--tariff"),
        ("version = 2", "Upgrade"),
    ],
)
def test_a_fault_in_a_toml_file_is_named(content, message, tmp_path):
    (tmp_path / "home.toml").write_text(content)
    with pytest.raises(InputError, match=message):
        read_config(tmp_path / "home.toml")


def test_a_markup_on_prices_of_zero_does_not_stack():
    tariff = Tariff(markup=0.1)
    assert set(tariff.apply(tariff.apply(flat_site(buy=0.0))).frame["buy_price"]) == {0.1}


def prices_at(tariff, site, *times):
    frame = tariff.apply(site).frame
    return [tuple(frame.loc[time, ["buy_price", "sell_price"]].round(9)) for time in times]


def test_price_add_and_sell_each_have_their_own_first_period():
    periods = [Period(add=0.05, hours="6-22"), Period(0.4, "17-19", add=0.5), Period(0.0, "16-23", sell=0.3, add=0.01)]
    tariff = Tariff("market", "market", 0.02, 0.25, periods, sell_markup=-0.01)
    times = [f"2024-01-08 {hour}:00" for hour in ("03", "07", "17", "22")]
    assert prices_at(tariff, flat_site(buy=0.1), *times) == [
        (0.15, 0.09),
        (0.2125, 0.09),
        (0.5875, 0.29),
        (0.0375, 0.29),
    ]


def test_net_metering_pays_the_full_buy_price():
    tariff = Tariff(0.2, "buy", 0.04, 0.25, [Period(0.1, "0-6"), Period(sell=0.0, hours="12-14")])
    times = [f"2024-01-08 {hour}:00" for hour in ("03", "07", "12")]
    assert prices_at(tariff, flat_site(), *times) == [(0.175, 0.175), (0.3, 0.3), (0.3, 0.0)]


@pytest.mark.parametrize(
    ("region", "price"), [(None, 0.3), ("DE", 0.3), ("DE-BY", 0.1), ("de_by", 0.1), ("Italy", 0.1)]
)
def test_a_holiday_counts_as_a_sunday(region, price):
    tariff = Tariff(0.3, periods=[Period(0.1, days=["sun"])], holidays=region)
    assert prices_at(tariff, flat_site(start="2023-01-05"), "2023-01-05 23:50", "2023-01-06 00:00") == [
        (0.3, 0),
        (price, 0),
    ]


def test_hours_may_be_several_ranges_with_days_of_their_own():
    index = flat_site(days=7, step="1h").frame.index
    covered = index[Period(1, "Mon 1-2, sat-mon 05:00-06:00,23:00-24:00", days=["sun", "mon", "tue"]).covers(index)]
    assert covered.strftime("%a %H").tolist() == ["Mon 01", "Mon 05", "Mon 23", "Tue 23", "Sun 05", "Sun 23"]


@pytest.mark.parametrize(
    ("hours", "step", "start", "prices"),
    [
        ("00:30-02:00", "1h", "2024-01-08", [0.5, 1, 0]),
        ("01:20-01:40", "1h", "2024-01-08", [0, 1 / 3, 0]),
        ("03:30-05:00", "6h", "2024-03-31", [0.25, 0, 0]),
        ("02:30-03:00", "6h", "2024-10-27", [1 / 6, 0, 0]),
    ],
)
def test_a_period_between_steps_is_weighted_by_time(hours, step, start, prices):
    with pytest.warns(Notice, match="weighted by time"):
        site = Tariff(0.0, periods=[Period(1.0, hours)]).apply(flat_site(step=step, start=start))
    assert site.frame["buy_price"].iloc[:3].tolist() == pytest.approx(prices)


def test_a_site_says_what_it_cannot_carry():
    with pytest.warns(Notice, match="does not carry the tariff's peaks, monthly_charge, currency"):
        Tariff(0.2, peaks=[PeakCharge(1)], monthly_charge=2, currency="EUR").apply(flat_site())


def test_a_second_markup_on_a_sites_own_export_price_is_mentioned():
    tariff = Tariff(sell_markup=-0.01)
    once = tariff.apply(flat_site(sell=0.1))
    assert set(once.frame["sell_price"].round(9)) == {0.09}
    with pytest.warns(Notice, match="marked up already"):
        tariff.apply(once)


def test_a_tariff_is_read_from_toml_and_survives_json(tmp_path):
    (tmp_path / "t.toml").write_text(
        "[battery]\n[tariff]\nholidays = 'NO'\n[[tariff.periods]]\nadd = 0.1\nmonths = [1, 2]\n"
        "[[tariff.peaks]]\nsteps = [[2, 83], [inf, 147]]\ntop_days = 3\n"
    )
    with pytest.warns(Notice, match=r"not \[battery\]"):
        tariff = Tariff.read(tmp_path / "t.toml")
    peaks = [PeakCharge(steps=[(2, 83), (math.inf, 147)], top_days=3)]
    assert tariff == Tariff(periods=[Period(add=0.1, months=range(1, 3))], peaks=peaks, holidays="NO")
    assert tariff_from_dict(json.loads(json.dumps(dataclasses.asdict(tariff), allow_nan=False))) == tariff
    (tmp_path / "t.toml").write_text("[battery]")
    with pytest.raises(InputError, match=r"no \[tariff\]"):
        Tariff.read(tmp_path / "t.toml")


NIGHT_RATE = Tariff(periods=[Period(0.05, "00:00-06:00")])


@pytest.mark.parametrize(
    "tariff", [Tariff(periods=[Period(hours="16:00-19:00", sell=0.2)]), Tariff(periods=[Period(0.4, "16:00-19:00")])]
)
def test_a_tariff_that_removes_an_earlier_night_rate_says_so(tariff):
    with pytest.warns(Notice, match="such as a night rate"):
        site = tariff.apply(NIGHT_RATE.apply(flat_site(buy=0.2, step="1h")))
    assert site.frame["buy_price"].iloc[0] == 0.2


@pytest.mark.parametrize("tariff", [NIGHT_RATE, Tariff(0.3), Tariff(periods=[Period(0.06, "23:00-07:00")])])
def test_a_tariff_that_sets_its_own_price_for_those_hours_gives_no_notice(tariff):
    with warnings.catch_warnings(action="error"):
        site = tariff.apply(NIGHT_RATE.apply(flat_site(buy=0.2, step="1h")))
    assert site.frame["buy_price"].iloc[0] != 0.2


@pytest.mark.parametrize(
    ("hours", "step", "start", "shares"),
    [
        ("00:20-00:45", "30min", "2024-01-08", [10 / 30, 15 / 30, 0]),
        ("23:50-01:05", "20min", "2024-01-08", [1, 1, 1, 5 / 20, 0]),
        ("01:15-04:40", "3h", "2024-01-08", [105 / 180, 100 / 180, 0]),
        ("sat-mon 00:00-12:00", "6h", "2024-01-12", [0] * 4 + [1, 1, 0, 0] * 3 + [0]),
        ("tue 22:00-03:00", "6h", "2024-01-09", [3 / 6, 0, 0, 2 / 6, 0]),
    ],
)
@pytest.mark.filterwarnings("ignore::ems_gym.Notice")
def test_a_step_is_priced_by_the_share_of_its_time_that_lies_within_a_period(hours, step, start, shares):
    prices = (
        Tariff(0.1, periods=[Period(0.4, hours)]).apply(flat_site(start=start, days=5, step=step)).frame["buy_price"]
    )
    assert prices.iloc[: len(shares)].tolist() == pytest.approx([0.1 + 0.3 * share for share in shares])

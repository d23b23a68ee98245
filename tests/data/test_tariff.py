import pytest

from ems_gym import Battery, Grid, InputError, Period, Site, Tariff
from ems_gym.importing.config import read_config
from tests.support import flat_site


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

import pytest

from ems_gym import Period, Tariff
from ems_gym.report.contract import describe_tariff

NIGHT = Period(0.1, "00:00-06:00")


@pytest.mark.parametrize(
    ("periods", "said"),
    [
        ([NIGHT], "costs 0.3 EUR, but for the times below, plus 20 % tax."),
        ([NIGHT, Period(0.2, "06:00-24:00")], "costs from 0.1 to 0.2 EUR, by the time, plus 20 % tax."),
    ],
)
def test_a_base_price_that_never_counts_is_not_named(periods, said):
    sentences = describe_tariff(Tariff(0.3, "buy", tax=0.2, periods=periods, currency="EUR"))
    assert sentences[0] == f"A kWh that is bought {said} One that is sold earns the buying price."
    assert sentences[1] == "Within 00:00-06:00, the price is 0.1 EUR."

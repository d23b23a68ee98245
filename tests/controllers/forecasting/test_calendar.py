import numpy as np
import pytest

from controllers.forecasting.calendar import calendar_around, measured_since, price_outlook
from tests.helpers import flat_site, house, started


@pytest.mark.parametrize(("days_back", "first"), [(2, "2023-03-23"), (90, "2023-03-01")])
def test_the_calendar_is_the_local_clock_as_far_back_as_there_is_data(days_back, first):
    view = started(house("30min"), start="2023-03-25").view
    calendar, times = calendar_around(view, days_back, 3), house("30min").frame[first:"2023-03-28 00:30"].index
    assert calendar.first_step == times[0].timestamp() / 1800
    np.testing.assert_array_equal(calendar.slot, 2 * times.hour + times.minute // 30)
    np.testing.assert_array_equal(calendar.day_off, times.day_of_week >= 5)


@pytest.mark.parametrize(("information", "loads"), [("decision-hazard", [22, 23]), ("hazard-decision", [22, 23, 24])])
def test_what_was_measured_since_a_step(information, loads):
    site = flat_site(load=np.arange(48.0), pv=0.5, step="1h")
    view = started(site, start="2024-01-09", information=information).view
    assert np.array(measured_since(view, view.step_number - 2)).tolist() == [loads, [0.5] * len(loads)]
    assert measured_since(view, view.step_number - 99)[0][0] == 0


def test_a_price_not_yet_known_is_that_of_a_day_earlier():
    env = started(
        flat_site(buy=np.arange(96.0), sell=-np.arange(96.0), days=4, step="1h"), start="2024-01-09", prices="day-ahead"
    )
    for _ in range(10):
        env.step([0.0])
    buy, sell = price_outlook(env.view, 40)
    assert buy.tolist() == (-sell).tolist() == [*range(34, 48), *range(24, 48), 24, 25]
    assert price_outlook(env.view, 3)[0].tolist() == [34, 35, 36]

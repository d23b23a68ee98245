import numpy as np
import pytest

from ems_gym.view.settings import Settings
from ems_gym.view.view import build_live_view
from tests.helpers import house, known_table, play, started

ARRAYS = ["load_kw", "pv_kw", "past_buy_price", "past_sell_price", "buy_price", "sell_price", "observation"]


@pytest.mark.parametrize("information", ["decision-hazard", "hazard-decision"])
@pytest.mark.parametrize("prices", ["24h", "day-ahead"])
@pytest.mark.parametrize("steps", [0, 13, 30])
def test_a_view_built_from_what_is_known_equals_the_environments(information, prices, steps):
    env = started(house(), start="2023-03-25", information=information, prices=prices)
    play(env, [0.05] * steps)
    built = build_live_view(
        known_table(env.view), env.view.energy_kwh, Settings(information=information, prices=prices)
    )
    assert (built.time, built.step_number, built.step_hours) == (env.view.time, env.view.step_number, 1)
    for name in ARRAYS:
        np.testing.assert_array_equal(getattr(built, name), getattr(env.view, name), name)


def test_a_table_shows_no_price_past_its_end():
    table = known_table(started(house(), start="2023-03-25").view)
    assert len(build_live_view(table[:-19], 1.0, Settings()).buy_price) == 5


def test_the_step_number_follows_the_clock_and_not_the_data():
    long, short = (started(house(first=first), start="2023-03-26").view for first in ("2023-03-01", "2023-03-20"))
    assert long.step_number == short.step_number == long.time.timestamp() / 3600


def test_moving_the_view_does_not_move_the_environment():
    env, twin = (started(house(), start="2023-03-25") for _ in range(2))
    env.view.move_to(env.view._readings, 3, 0.0)
    assert env.step([-0.3])[4] == twin.step([-0.3])[4]
    assert env.view.time == twin.view.time

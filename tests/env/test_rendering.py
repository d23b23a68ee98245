import gymnasium as gym
import numpy as np
import pytest

from ems_gym import InputError
from ems_gym.env.rendering import draw_figure
from tests.helpers import STEP, STEP_HOURS, house, play, started


@pytest.mark.parametrize(("start", "steps", "past"), [("2023-03-10", 60, 48), ("2023-03-01", 5, 5)])
def test_the_picture_shows_the_last_day_before_now_and_the_prices_after(start, steps, past):
    env = started(house(STEP), start=start, render_mode="rgb_array")
    info, view = play(env, [0.05] * steps)[-past:], env.view
    figure = draw_figure("house", view, env._last_day)
    drawn = [patch.get_data() for axes in figure.axes for patch in axes.patches]
    prices = np.r_[view.past_buy_price[-past:], view.buy_price]
    expected = [view.pv_kw[-past:], view.load_kw[-past:], info["power_kw"], info["energy_kwh"], prices]
    for stairs, values in zip(drawn, expected, strict=True):
        np.testing.assert_array_equal(stairs.values, values)
        np.testing.assert_array_equal(stairs.edges, STEP_HOURS * (np.arange(len(values) + 1) - past))
    assert (figure.axes[0].get_xlim(), figure.axes[1].get_ylim()) == ((-24, 24), (0, 13))
    assert env.render().shape == (384, 640, 3)


@pytest.mark.filterwarnings("ignore:.*render_mode")
def test_without_a_mode_nothing_is_drawn():
    assert started(house()).render() is None
    with pytest.raises(InputError, match="rgb_array"):
        started(house(), render_mode="ansi")


def test_there_is_nothing_to_draw_before_a_reset():
    with pytest.raises(gym.error.ResetNeeded):
        gym.make("EMS-v0", render_mode="rgb_array").render()

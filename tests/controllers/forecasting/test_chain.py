import numpy as np
import pandas as pd
import pytest

from controllers.forecasting.markov.chain import NetLoadChain, _deviation_signals, _transition_probabilities
from controllers.forecasting.markov.states import classify_states
from ems_gym import Site
from tests.helpers import flat_site, house, play, started

INFORMATION = ["decision-hazard", "hazard-decision"]


@pytest.mark.parametrize("information", INFORMATION)
def test_a_regular_week_is_foreseen_through_a_clock_change(information):
    frame = house().frame
    frame["load_kw"] = 1.0 + (frame.index.hour == np.where(frame.index.day_of_week >= 5, 18, 8))
    frame["pv_kw"] = 3.0 * (frame.index.hour == 12)
    view = started(Site(frame), start="2023-03-26", information=information).view
    net_kw, slots = NetLoadChain(view).ahead(view, 36)
    coming = frame["2023-03-26":][:37]
    assert net_kw.shape == (36, 21, 8 if information == "decision-hazard" else 1)
    assert np.abs(net_kw - (coming["load_kw"] - coming["pv_kw"]).to_numpy()[:36, None, None]).max() < 1e-6
    assert slots.tolist() == coming.index.hour[information == "hazard-decision" :][:36].tolist()


@pytest.mark.parametrize(("column", "sign", "days"), [("load", 1, 35), ("pv", -1, 14)])
def test_the_usual_load_forgets_by_half_in_35_days_the_usual_pv_in_14_and_both_wholly_in_91(column, sign, days):
    values = np.random.default_rng(0).random(100)
    site = flat_site(**{"load": 0.0, column: values.repeat(24)}, days=100, step="1h", tz="UTC")
    chain = NetLoadChain(started(site, start="2024-04-16").view)
    off = np.arange(8, 99) % 7 >= 5  # the load of a day off is that of the days off
    weights = 2 ** (np.arange(91) / days) * (off if column == "load" else 1)
    assert chain._typical_net_kw[-1] == pytest.approx(sign * np.average(values[8:99], weights=weights))


def test_what_a_type_of_day_adds_is_smoothed_over_neighbouring_steps():
    frame = flat_site(days=30, step="15min").frame
    frame["load_kw"] += 3.0 * ((frame.index.day_of_week >= 5) & (frame.index.strftime("%H:%M") == "12:00"))
    usual = NetLoadChain(started(Site(frame), start="2024-02-02").view)._typical_net_kw
    friday, saturday = usual[-6 * 96 :].reshape(6, 96)[:2]
    assert (saturday - friday)[46:51].tolist() == pytest.approx([0, 1, 1, 1, 0], abs=1e-6)


def test_the_signals_are_the_surprise_and_its_fading_mean():
    net_kw, usual = np.random.default_rng(0).random((2, 30))
    fast, slow = _deviation_signals(net_kw, usual, 0.8)
    np.testing.assert_allclose(fast, net_kw - usual)
    np.testing.assert_allclose(slow, pd.Series([0, *fast]).ewm(alpha=0.2, adjust=False).mean()[1:])


def test_transitions_are_weighted_shares_of_the_moves_near_each_time_of_day():
    states, slot = np.array([0, 1, 0, 2, 2, 2]), np.arange(6)
    chances = _transition_probabilities(states, np.array([9, 1, 9, 3, 9, 9.0]), slot, 6, reach=1)
    assert chances[2, 0, :3].tolist() == pytest.approx([0, 0.25, 0.75], abs=1e-6)
    assert chances[0, 0, :3].tolist() == pytest.approx([0, 1, 0], abs=1e-6)
    assert chances[5, 0, :3].tolist() == [1, 0, 0]  # no move from it was seen there


@pytest.mark.parametrize("information", INFORMATION)
def test_the_state_is_that_of_the_last_measurement_among_those_it_was_fitted_on(information):
    env = started(house("30min"), start="2023-03-20", information=information)
    chain = NetLoadChain(env.view)
    for _ in range(40):
        view = env.view
        fast, slow = _deviation_signals(view.load_kw - view.pv_kw, chain._typical_net_kw, np.exp(-0.5 / 4))
        assert chain.state(view) == classify_states(fast, slow, np.arange(len(fast)) % 48, chain._edges)[-1]
        play(env, [0])


def test_a_high_reading_foretells_a_high_load_and_a_high_state():
    noise = np.random.default_rng(0).normal(size=60 * 24)
    load = 5 + pd.Series(noise).ewm(alpha=0.1).mean().to_numpy()
    view = started(flat_site(load=load, days=60, step="1h"), start="2024-03-07").view
    chain = NetLoadChain(view)
    net_kw, slots = chain.ahead(view, 24)
    assert (np.diff(net_kw.mean(axis=(0, 2)).reshape(3, 7)[:, ::3]) > 0).all()
    assert (np.diff((chain.transitions[slots] @ np.arange(21)).mean(axis=0).reshape(3, 7).mean(axis=1)) > 3).all()


@pytest.mark.parametrize(
    ("step", "start", "days"), [("15min", "2023-04-05", 1), ("10min", "2023-04-05", 3), ("10min", "2023-03-22", 2)]
)
def test_a_fit_serves_for_a_day_or_at_short_steps_for_up_to_three(step, start, days):
    view = started(house(step), start=start, days=1).view
    assert len(NetLoadChain(view).valid_steps) * view.step_hours == pytest.approx(24 * days)

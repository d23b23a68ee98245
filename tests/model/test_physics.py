import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import sparse
from scipy.optimize import linprog

from ems_gym import Battery, Grid, InputError
from ems_gym.model.battery import requested_power
from ems_gym.model.curve import convex_cost_curves, curve_costs
from ems_gym.model.dispatch import cheapest_powers
from ems_gym.model.physics import build_plant, cost_rate
from tests.strategies import plants

prices = st.floats(-0.5, 0.5).map(lambda price: round(price, 3))


@pytest.mark.parametrize(
    "wrong",
    [
        {"capacity_kwh": 0},
        {"capacity_kwh": float("nan")},
        {"max_charge_kw": -1},
        {"charge_efficiency": 90},
        {"discharge_efficiency": 0},
        {"initial_kwh": 14},
        {"wear_cost": -0.1},
        {"capacity_kwh": "13"},
    ],
)
def test_an_impossible_battery_is_refused_by_name(wrong):
    with pytest.raises(InputError, match=next(iter(wrong))):
        Battery(**wrong)


def test_the_bill_by_hand():
    plant = build_plant(Battery(wear_cost=0.05), Grid(), 1.0)
    assert cost_rate(plant, 1.0, 0.9, 0.3, 0.1, 0.0) == pytest.approx(0.3 * 2)
    assert cost_rate(plant, 1.0, -2.0, 0.3, 0.1, 0.0) == pytest.approx(0.1 * (1 - 1.8) + 0.05 * 2)


@given(plants(), st.floats(-12, 12), prices, prices)
def test_the_curve_is_the_convex_envelope_of_the_bill(plant, net, buy, sell):
    curves = convex_cost_curves(plant, np.array([[net]]), np.array([buy]), np.array([sell]))
    knots = curves.knots[0, 0]
    powers = np.unique(np.r_[knots, np.linspace(knots[0], knots[-1], 25)])
    bills = np.array([cost_rate(plant, net, power, buy, sell, 0.0) for power in powers])
    for power in powers[::3]:
        mixture = linprog(bills, A_eq=[np.ones(len(powers)), powers], b_eq=[1, power])
        assert curve_costs(curves, np.array([[power]]))[0, 0] == pytest.approx(mixture.fun, abs=1e-6)


@given(plants(), st.integers(0, 10**6), st.sampled_from([0, 0.4, 1]), st.booleans())
def test_dispatch_matches_highs(plant, seed, share, free_end):
    rng, steps, energy = np.random.default_rng(seed), 60, share * plant.usable_kwh
    curves = convex_cost_curves(
        plant, rng.normal(0, 3, (1, steps)), rng.normal(0.1, 0.1, steps), rng.normal(0.03, 0.05, steps)
    )
    knots, slopes = curves.knots[0], curves.slopes[0]
    power = cheapest_powers(plant, knots, slopes, energy, np.nan if free_end else energy)

    sums = plant.step_hours * sparse.kron(np.tri(steps), np.ones((1, slopes.shape[1]))).toarray()
    drift = energy + plant.step_hours * knots[:, 0].cumsum()
    end = {} if free_end else {"A_eq": sums[-1:], "b_eq": energy - drift[-1:]}
    bounds = [(0, width) for width in np.diff(knots).ravel()]
    best = linprog(slopes.ravel(), np.r_[sums, -sums], np.r_[plant.usable_kwh - drift, drift], bounds=bounds, **end)
    assert curve_costs(curves, power[None]).sum() == pytest.approx(best.fun + curves.base.sum(), abs=1e-6)
    path = energy + plant.step_hours * power.cumsum()
    assert -1e-9 <= path.min() <= path.max() <= plant.usable_kwh + 1e-9


def test_the_default_battery_is_the_papers():
    assert vars(Battery()) == vars(Battery(13, 7.2, 8, 0.9, 0.9, None, 0))


@pytest.mark.parametrize(("given", "kept"), [(-1e-9, 0), (0.3, 0.3), (10 + 1e-9, 10), (None, 5)])
def test_an_initial_energy_may_be_off_by_rounding(given, kept):
    assert Battery(10, initial_kwh=given).start_kwh == kept


def test_small_and_ideal_equipment_is_allowed_but_nothing_beyond():
    assert Battery(0.1, 0.1, 0.1, 1, 1).capacity_kwh == 0.1
    assert Grid(0, 0).import_limit_kw == 0
    for impossible in (lambda: Grid(-0.1), lambda: Battery(charge_efficiency=1.1), lambda: Battery(initial_kwh=-0.1)):
        with pytest.raises(InputError):
            impossible()


@pytest.mark.parametrize(("power_kw", "action"), [(0.5, 0.125), (4, 1), (-0.5, -0.1), (-5, -1), (0, 0)])
def test_actions_and_powers_are_each_others_inverse(power_kw, action):
    assert Battery(10, 4, 5).action(power_kw) == action
    assert requested_power(action, 4.0, 5.0) == power_kw


def test_an_action_never_passes_1():
    assert (Battery().action(99), Battery().action(-99)) == (1, -1)


@pytest.mark.parametrize("value", [Battery(), Grid()])
def test_equipment_cannot_be_changed_past_its_checks(value):
    with pytest.raises(AttributeError):
        setattr(value, next(iter(vars(value))), -1)

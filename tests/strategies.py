"""Random batteries, grids and planning problems."""

from dataclasses import replace

import numpy as np
from hypothesis import strategies as st

from controllers.optimization.battery.problem import BatteryProblem, with_sides_chosen
from ems_gym import Battery, Grid, PeakCharge, Tariff
from ems_gym.model.physics import build_plant

batteries = st.builds(
    Battery,
    capacity_kwh=st.sampled_from([1.0, 5.0, 13.0]),
    max_charge_kw=st.sampled_from([1.5, 7.2]),
    max_discharge_kw=st.sampled_from([2.0, 8.0]),
    charge_efficiency=st.sampled_from([0.8, 1.0]),
    discharge_efficiency=st.sampled_from([0.9, 1.0]),
    wear_cost=st.sampled_from([0.0, 0.04]),
)
limits = st.sampled_from([None, None, 0.0, 2.5])
grids = st.builds(Grid, limits, limits)


def plants():
    return st.builds(build_plant, batteries, grids, st.sampled_from([1 / 6, 1.0]))


@st.composite
def battery_problems(draw):
    plant, rng = draw(plants()), np.random.default_rng(draw(st.integers(0, 10**6)))
    steps = draw(st.sampled_from([1, 2, 12, 30]))
    energy = plant.usable_kwh * draw(st.sampled_from([0, 0.3, 1, 1 + 1e-12, -1e-12]))
    buy = rng.normal(0.15, draw(st.sampled_from([0.03, 0.2])), steps).round(2)
    sell = draw(st.sampled_from([0 * buy, 0.5 * buy, buy + 0.02]))
    net_kw, terminal_price = rng.normal(0.5, 2.5, (2, steps)).round(1), draw(st.sampled_from([None, None, 0.0, 0.13]))
    problem = BatteryProblem(plant, energy, net_kw, buy, sell, terminal_price=terminal_price)
    return with_sides_chosen(problem, np.array([0.3, 0.7])) if draw(st.booleans()) else problem


def _with_rules(battery, reserve, start, **rules):
    reserve_kwh = reserve * battery.capacity_kwh
    initial_kwh = None if start is None else reserve_kwh + start * (battery.capacity_kwh - reserve_kwh)
    return replace(battery, reserve_kwh=reserve_kwh, initial_kwh=initial_kwh, **rules)


real_batteries = st.builds(
    _with_rules,
    batteries,
    st.sampled_from([0, 0.2, 0.7]),
    st.sampled_from([None, 0, 1]),
    standby_kw=st.sampled_from([0.0, 0.15]),
    grid_charging=st.sampled_from([True, True, False]),
    battery_export=st.booleans(),
)
real_grids = st.builds(Grid, st.sampled_from([None, None, 2.5]), limits, st.booleans())
_measures = {
    "top_days": st.sampled_from([1, 1, 3]),
    "minimum_kw": st.sampled_from([0, 0, 2.5]),
    "hours": st.sampled_from(["00:00-24:00", "16:00-22:00", "22:00-08:00"]),
    "days": st.sampled_from([("mon", "tue", "wed", "thu", "fri", "sat", "sun"), ("mon", "wed", "thu")]),
    "months": st.sampled_from([tuple(range(1, 13)), (2, 4)]),
}
peak_charges = st.one_of(
    st.builds(PeakCharge, st.sampled_from([2.0, 15.0]), **_measures),
    st.builds(
        PeakCharge, steps=st.sampled_from([[(1, 2), (2, 5), (3, 20), (5, 21)], [(1.5, 0), (2.5, 9)]]), **_measures
    ),
)
contracts = st.builds(
    Tariff,
    daily_charge=st.sampled_from([0, 0.4]),
    monthly_charge=st.sampled_from([0, 9.0]),
    peaks=st.lists(peak_charges, max_size=2),
)

"""Random batteries, grids and planning problems."""

import numpy as np
from hypothesis import strategies as st

from controllers.optimization.battery.problem import BatteryProblem
from ems_gym import Battery, Grid
from ems_gym.model.physics import plant_of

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
    return st.builds(plant_of, batteries, grids, st.sampled_from([1 / 6, 1.0]))


@st.composite
def battery_problems(draw):
    plant, rng = draw(plants()), np.random.default_rng(draw(st.integers(0, 10**6)))
    steps = draw(st.sampled_from([1, 2, 12, 30]))
    energy = plant.capacity_kwh * draw(st.sampled_from([0, 0.3, 1, 1 + 1e-12, -1e-12]))
    buy = rng.normal(0.15, draw(st.sampled_from([0.03, 0.2])), steps).round(2)
    sell = draw(st.sampled_from([0 * buy, 0.5 * buy, buy + 0.02]))
    return BatteryProblem(plant, energy, rng.normal(0.5, 2.5, (2, steps)).round(1), buy, sell)

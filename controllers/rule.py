"""The self-consumption rule."""

from ems_gym.model.physics import power_for_meter
from ems_gym.policy import Policy
from ems_gym.view.view import View, plant_for


class Rule(Policy):
    """Self-consumption: cancel the last measured net load. Store a surplus, cover a shortfall, ignore the prices."""

    def power(self, view: View) -> float:
        if not len(view.load_kw):
            return 0.0
        return power_for_meter(plant_for(view), view.load_kw[-1] - view.pv_kw[-1], 0.0)

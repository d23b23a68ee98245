"""The self-consumption rule."""

from ems_gym.env.view import View
from ems_gym.model.physics import plant_of, power_for_draw
from ems_gym.policy import Policy


class Rule(Policy):
    """Cancel the last measured net load: store a surplus, cover a shortfall, ignore the prices."""

    def power(self, view: View) -> float:
        if not len(view.load_kw):
            return 0.0
        plant = plant_of(view.battery, view.grid, view.step_hours)
        return power_for_draw(plant, view.pv_kw[-1] - view.load_kw[-1])

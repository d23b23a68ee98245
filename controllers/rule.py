"""The rule-based self-consumption policy."""

from ems_gym.model.band import Band
from ems_gym.model.physics import power_for_meter
from ems_gym.policy import Policy
from ems_gym.view.view import View, plant_for


class Rule(Policy):
    """Self-consumption policy: charge from surplus PV and discharge to cover the load, ignoring prices."""

    def power(self, view: View) -> float:
        """Return the battery power that would bring the grid meter to zero at the last measured net load.

        Args:
            view: What is known now.

        Returns:
            The power in kW, positive when charging. It is 0 before the first measurement.
        """
        if not len(view.load_kw):
            return 0.0
        return power_for_meter(plant_for(view), view.load_kw[-1] - view.pv_kw[-1], 0.0)

    def band(self, view: View) -> Band:
        """Return the unlimited band, in which the inverter keeps the grid meter at zero whenever it can.

        Args:
            view: What is known now.

        Returns:
            ``Band()``.
        """
        return Band()

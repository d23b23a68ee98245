"""Stochastic dynamic programming."""

from controllers.dynamic.decision import best_power
from controllers.dynamic.values import final_to_go, on_chain, worth
from controllers.forecasting.calendar import calendar_around, day_steps, has_history, price_outlook, row_now
from controllers.forecasting.chain import STATES, WINDOW_DAYS, Chain
from controllers.forecasting.next_step import NextStep
from ems_gym.env.view import View
from ems_gym.errors import check_number
from ems_gym.model.physics import plant_of
from ems_gym.policy import Policy

_HORIZON_DAYS = 1.5


class SDP(Policy):
    """Value stored energy on a Markov chain of net load, and weigh that against a forecast of the coming step.

    Both are learned from the site's past. The values are recomputed every ``replan_hours`` on the prices then known.
    """

    def __init__(self, *, replan_hours: float = 6.0) -> None:
        self.replan_hours = check_number("replan_hours", replan_hours, 0, 24, above=True)

    def reset(self, view: View, seed: int | None = None) -> None:
        super().reset(view, seed)
        self._plant = plant_of(view.battery, view.grid, view.step_hours)
        self._next_step, self._fitted_rows, self._valued_rows = NextStep(), range(0), range(0)
        self._prices_end = 0

    def power(self, view: View) -> float:
        if not hasattr(self, "_plant"):
            self.reset(view)
        now, known = row_now(view), len(view.buy_price)
        published = now + known > self._prices_end + 1  # a day's prices at once
        self._prices_end = now + known
        if published or now not in self._valued_rows:
            if not has_history(self, view):
                return 0.0
            self._revalue(view, now)
        values = self._values[now - self._valued_rows.start, self._chain.state(view.load_kw, view.pv_kw)]
        net_kw = self._next_step.net_loads(view)
        return best_power(self._plant, view.energy_kwh, net_kw, view.buy_price[0], view.sell_price[0], values)

    def _revalue(self, view: View, now: int) -> None:
        day = day_steps(view)
        if now not in self._fitted_rows:
            calendar, lag = calendar_around(view, WINDOW_DAYS, 4), int(view.information == "decision-hazard")
            self._chain = Chain(view.load_kw, view.pv_kw, calendar, view.step_hours, lag)
            self._fitted_rows = range(now, now + min(now, day))
        buy, sell = price_outlook(view, round(_HORIZON_DAYS * day))
        net_kw, slots = self._chain.ahead(now, len(buy))
        final = final_to_go(self._plant, buy, sell, STATES)
        to_go = on_chain(self._plant, final, net_kw, self._chain.transitions, slots, buy, sell)
        self._valued_rows = range(now, now + max(1, min(now, round(self.replan_hours / view.step_hours))))
        self._values = worth(self._plant, to_go[: len(self._valued_rows)])

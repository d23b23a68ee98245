"""Stochastic dynamic programming."""

import numpy as np

from controllers.decision import best_power
from controllers.scenarios import chain
from controllers.scenarios.calendar import calendar_around, day_steps, has_history, price_outlook, row_now
from controllers.scenarios.next_step import NextStep
from controllers.solvers.values import step_back
from ems_gym.env.view import View
from ems_gym.errors import check_number
from ems_gym.model.physics import plant_of
from ems_gym.policy import Policy

C = dict(levels=40, horizon=2.0, replan=6, end=0.6, blend=0.0)


class SDP(Policy):
    """Value stored energy on a Markov chain of net load, and weigh that against a forecast of the coming step."""

    def reset(self, view: View, seed: int | None = None) -> None:
        super().reset(view, seed)
        self._plant = plant_of(view.battery, view.grid, view.step_hours)
        self._next_step, self._fitted_rows, self._valued_rows = NextStep(), range(0), range(0)
        self._edges = np.linspace(0, view.battery.capacity_kwh, C["levels"] + 1)
        self._levels = (self._edges[1:] + self._edges[:-1]) / 2

    def power(self, view: View) -> float:
        now = row_now(view)
        if now not in self._valued_rows:
            if not has_history(self, view):
                return 0.0
            self._revalue(view, now)
        values = self._values[now - self._valued_rows.start, self._chain.state(view.load_kw, view.pv_kw)]
        net_kw = self._next_step.net_loads(view)
        return best_power(self._plant, view.energy_kwh, net_kw, view.buy_price[0], view.sell_price[0], self._levels, values)

    def _revalue(self, view: View, now: int) -> None:
        day, lag = day_steps(view), int(view.information == "decision-hazard")
        if now not in self._fitted_rows:
            calendar = calendar_around(view, chain.C["days"], int(C["horizon"]) + 4)
            self._chain = chain.Chain(view.load_kw, view.pv_kw, calendar, view.step_hours, bool(lag))
            self._fitted_rows = range(now, now + min(now, day))
        steps = round(C["horizon"] * day)
        buy, sell = price_outlook(view, steps)
        net_kw = self._chain.net_loads(now, steps, lag)
        to_go = np.tile(-C["end"] * np.median(buy) * self._edges, (net_kw.shape[1], 1))
        after = step_back(self._plant, to_go, net_kw, self._chain.transitions, self._chain.slots(now + 1 - lag, steps), buy, sell)
        self._valued_rows = range(now, now + max(1, min(now, round(C["replan"] / view.step_hours))))
        self._values = -np.diff(after[: len(self._valued_rows)]) / self._edges[1]

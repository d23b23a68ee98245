"""Stochastic dynamic programming."""

from controllers.dynamic.values import final_to_go, on_chain
from controllers.forecasting.calendar import (
    day_steps,
    has_history,
    history_steps,
    price_outlook,
    step_number,
    steps_ahead,
)
from controllers.forecasting.chain import Chain
from controllers.forecasting.forecasts import Forecasts, GivenForecaster, as_forecaster, net_paths
from controllers.forecasting.next_step import NextStep
from controllers.forecasting.path_chain import PathChain
from controllers.peaks.outlook import PeakOutlook
from ems_gym.errors import check_number
from ems_gym.policy import Policy
from ems_gym.view.view import View, plant_for

_HORIZON_DAYS = 1.5
_SPARE_PATHS = 40
"""So many of ours fill the gaps in a forecaster's."""


class SDP(Policy):
    """Stochastic dynamic programming: weigh what stored energy is worth against a forecast of the coming step.

    The worth comes from a Markov chain of net load. Both the chain and the forecast are learned from the site's past.

    Args:
        replan_hours: How often to work out the worth anew, up to 24. It is also done when prices are published.
        forecaster: A `Forecaster`. The chain then runs through its paths, and it is asked for each coming step.

    Examples:
        >>> from controllers import SDP, Rule
        >>> from ems_gym import compare
        >>> compare(None, {"rule": Rule(), "sdp": SDP()}, days=7).ranking
        ['sdp', 'rule']
    """

    def __init__(self, *, replan_hours: float = 6.0, forecaster: GivenForecaster = None) -> None:
        self.replan_hours = check_number("replan_hours", replan_hours, 0, 24, above=True)
        self.forecaster = as_forecaster(forecaster)

    def reset(self, view: View, seed: int | None = None) -> None:
        super().reset(view, seed)
        self._forecasts = None
        if self.forecaster is not None:
            self._forecasts = Forecasts(self.forecaster, view, seed, _SPARE_PATHS, spread=True, next_step=True)
        self._next_step = self._forecasts or NextStep()
        self._own_chain: Chain | None = None
        self._valued_steps = range(0)
        self._prices_end = 0
        self._peaks = PeakOutlook(view)

    def power(self, view: View) -> float:
        if not hasattr(self, "_next_step"):
            self.reset(view)
        now = step_number(view)
        prices_end = now + len(view.buy_price)
        published = prices_end > self._prices_end + 1  # a day's prices at once
        self._prices_end = prices_end
        if published or now not in self._valued_steps:
            if not has_history(self, view):
                return 0.0
            self._revalue(view)
        to_go = self._to_go[now - self._valued_steps.start, self._chain.state(view)]
        return self._peaks.best_power(view, self._next_step.net_loads(view), to_go)

    def _revalue(self, view: View) -> None:
        """While history is short, neither the chain nor the values are kept for longer than it is."""
        history, day = history_steps(view), day_steps(view)
        self._chain = self._chain_for(view)
        buy, sell = price_outlook(view, round(_HORIZON_DAYS * day))
        net_kw, slots = self._chain.ahead(view, len(buy))
        plant = plant_for(view)
        final = final_to_go(plant, buy, sell, net_kw.shape[1])
        caps, holding = self._peaks.caps(view, len(buy)), self._peaks.holding_costs(view)
        self._valued_steps = steps_ahead(view, min(history, round(self.replan_hours / view.step_hours)))
        wanted = len(self._valued_steps)
        self._to_go = on_chain(plant, final, net_kw, self._chain.transitions, slots, buy, sell, caps, holding, wanted)

    def _chain_for(self, view: View) -> Chain | PathChain:
        if self._forecasts and (paths := self._forecasts.paths(self, view)):
            return PathChain(view, net_paths(*paths))
        if self._own_chain is None or step_number(view) not in self._own_chain.valid_steps:
            self._own_chain = Chain(view)
        return self._own_chain

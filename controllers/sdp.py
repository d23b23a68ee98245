"""Stochastic dynamic programming (SDP) of the battery.

Net load is modelled as a Markov chain. Backward dynamic programming over the next 36 hours gives the cost-to-go for
each chain state and level of stored energy. Each step then takes the power that minimises the step's expected bill,
under a one-step forecast, plus that cost-to-go. Under band control, the band comes from the same cost-to-go.
"""

from controllers.dynamic.band import equally_likely
from controllers.dynamic.values import cost_to_go_on_chain, terminal_cost_to_go
from controllers.forecasting.calendar import (
    day_steps,
    has_history,
    history_steps,
    price_outlook,
    step_number,
    upcoming_steps,
)
from controllers.forecasting.forecasts import EpisodeForecasts, ForecasterLike, as_forecaster, net_load_paths
from controllers.forecasting.markov.chain import NetLoadChain
from controllers.forecasting.markov.path_chain import PathChain
from controllers.forecasting.next_step import NextStepForecaster
from controllers.marginal.prices import MarginalPrices
from controllers.peaks.outlook import PeakOutlook
from ems_gym.errors import check_number
from ems_gym.model.band import Band
from ems_gym.policy import Policy
from ems_gym.support.compiled import Floats
from ems_gym.view.view import View, plant_for

_HORIZON_DAYS = 1.5
"""Length, in days, of the horizon over which SDP computes the cost-to-go."""
_FALLBACK_PATHS = 40
"""Number of built-in forecast paths that SDP draws to fill gaps in a user's forecast."""


class SDP(Policy):
    """Stochastic dynamic programming: minimise each step's expected bill plus the cost-to-go of the stored energy.

    The cost-to-go comes from a Markov chain of net load, and the expected bill from a one-step forecast. Both are
    learned from the site's history.

    Args:
        replan_hours: The number of hours between updates of the cost-to-go, up to 24. It is also updated when new
            prices are published.
        forecaster: A `Forecaster` to use instead of the built-in models. The Markov chain is then built from its
            paths, and it also provides the one-step forecast.

    Examples:
        >>> from controllers import SDP, Rule
        >>> from ems_gym import compare
        >>> compare(None, {"rule": Rule(), "sdp": SDP()}, days=7).ranking
        ['sdp', 'rule']
    """

    def __init__(self, *, replan_hours: float = 6.0, forecaster: ForecasterLike = None) -> None:
        self.replan_hours = check_number("replan_hours", replan_hours, 0, 24, above=True)
        self.forecaster = as_forecaster(forecaster)

    def reset(self, view: View, seed: int | None = None) -> None:
        """Start a new episode: discard SDP's fitted models and its cost-to-go.

        Args:
            view: What is known at the first step.
            seed: The seed of all random draws.
        """
        super().reset(view, seed)
        self._forecasts = None
        if self.forecaster is not None:
            self._forecasts = EpisodeForecasts(
                self.forecaster, view, seed, _FALLBACK_PATHS, spread=True, next_step=True
            )
        self._next_step = self._forecasts or NextStepForecaster()
        self._marginal_prices = MarginalPrices(view)
        self._discard_models(view, follows_meter=False)

    def _discard_models(self, view: View, follows_meter: bool) -> None:
        """Discard the chain, the cost-to-go and the peak-charge model, which differ for a power and for a band."""
        self._history_chain: NetLoadChain | None = None
        self._cost_to_go_steps = range(0)
        self._prices_end = 0
        self._peak_outlook = PeakOutlook(view, follows_meter)

    def power(self, view: View) -> float:
        """Return the battery power that minimises the current step's expected bill plus the cost-to-go.

        Args:
            view: What is known now.

        Returns:
            The power in kW, positive when charging. It is 0 while there is no history to learn from.
        """
        view = self._at_marginal_prices(view)
        cost_to_go = self._cost_to_go_by_state(view, follows_meter=False)
        if cost_to_go is None:
            return 0.0
        return self._peak_outlook.best_power(view, self._next_step.net_loads(view), cost_to_go[self._chain.state(view)])

    def band(self, view: View) -> Band:
        """Return the band that minimises the current step's bill plus the cost-to-go, at any net load.

        Args:
            view: What is known now.

        Returns:
            The band. It is self-consumption while there is no history to learn from.
        """
        view = self._at_marginal_prices(view)
        cost_to_go = self._cost_to_go_by_state(view, follows_meter=True)
        if cost_to_go is None:
            return Band()
        probabilities, step = self._chain.state_probabilities(view), step_number(view) - self._cost_to_go_steps.start
        net_kw = equally_likely(self._chain_net_kw[step, :, 0], probabilities)
        return self._peak_outlook.best_band(view, net_kw, probabilities @ cost_to_go)

    def _at_marginal_prices(self, view: View) -> View:
        """Return the View with marginal prices, first starting an episode if `reset` has not been called."""
        if not hasattr(self, "_next_step"):
            self.reset(view)
        return self._marginal_prices.shown_in(view)

    def _cost_to_go_by_state(self, view: View, follows_meter: bool) -> Floats | None:
        """Return the cost-to-go after the current step for each state of the chain, or ``None`` without any history.

        It is first recomputed if it has expired, or if new prices have been published.
        """
        if follows_meter != self._peak_outlook.follows_meter:
            self._discard_models(view, follows_meter)
        now = step_number(view)
        prices_end = now + len(view.buy_price)
        has_new_prices = prices_end > self._prices_end + 1  # a whole day's prices have arrived at once
        self._prices_end = prices_end
        if has_new_prices or now not in self._cost_to_go_steps:
            if not has_history(self, view):
                return None
            self._update_cost_to_go(view)
        return self._cost_to_go[now - self._cost_to_go_steps.start]

    def _update_cost_to_go(self, view: View) -> None:
        """Recompute and store the cost-to-go by dynamic programming on a Markov chain of net load.

        The result is used for ``replan_hours``, or for the length of the available history if that is shorter.
        """
        history, day = history_steps(view), day_steps(view)
        self._chain = self._select_chain(view)
        buy, sell = price_outlook(view, round(_HORIZON_DAYS * day))
        net_kw, slots = self._chain.ahead(view, len(buy))
        self._chain_net_kw = net_kw
        plant = plant_for(view)
        terminal = terminal_cost_to_go(plant, buy, sell, net_kw.shape[1])
        caps, holding = self._peak_outlook.caps(view, len(buy)), self._peak_outlook.holding_costs(view)
        valid_steps = min(history, round(self.replan_hours / view.step_hours), self._marginal_prices.steps_left(view))
        self._cost_to_go_steps = upcoming_steps(view, valid_steps)
        step_count = len(self._cost_to_go_steps)
        self._cost_to_go = cost_to_go_on_chain(
            plant, terminal, net_kw, self._chain.transitions, slots, buy, sell, caps, holding, step_count
        )

    def _select_chain(self, view: View) -> NetLoadChain | PathChain:
        """Return a Markov chain of net load, built from the user's forecast if available and from history otherwise."""
        if self._forecasts and (paths := self._forecasts.paths(self, view)):
            return PathChain(view, net_load_paths(*paths), self._peak_outlook.follows_meter)
        if self._history_chain is None or step_number(view) not in self._history_chain.valid_steps:
            self._history_chain = NetLoadChain(view, self._peak_outlook.follows_meter)
        return self._history_chain

"""A Markov chain of net load estimated from a forecaster's paths.

At each step, the paths are ranked by net load and divided into equally likely states. One transition matrix is counted
from how the paths move between those states.
"""

import numpy as np

from controllers.forecasting.calendar import measurement_delay, step_number
from ems_gym.support.compiled import Floats, Ints
from ems_gym.view.view import View

_STATE_COUNT = 5
"""Number of equally likely net-load states in the Markov chain that is built from a forecaster's paths."""
_OUTCOMES_PER_STATE = 8
"""Number of equally likely net loads per state of the forecast-path Markov chain, under decision-hazard."""


class PathChain:
    """A Markov chain of net load built from a forecaster's 24-hour paths, whose states are rank groups of the paths.

    It has the same interface as `NetLoadChain`. Beyond 24 hours, the paths repeat.
    """

    def __init__(self, view: View, net_kw: Floats, follows_meter: bool = False) -> None:
        self._first_step, self._delay = step_number(view), 0 if follows_meter else measurement_delay(view)
        paths_per_state = (
            -(-max(len(net_kw), _STATE_COUNT * _OUTCOMES_PER_STATE) // (_STATE_COUNT * _OUTCOMES_PER_STATE))
            * _OUTCOMES_PER_STATE
        )
        # Resample the paths about equally often, so that all states and all outcomes have the same weight.
        net_kw = net_kw[np.arange(_STATE_COUNT * paths_per_state) * len(net_kw) // (_STATE_COUNT * paths_per_state)]
        order = np.argsort(net_kw, axis=0, kind="stable")
        ranked = np.take_along_axis(net_kw, order, axis=0)
        self._edges = ranked[paths_per_state::paths_per_state].T
        states = np.argsort(order, axis=0) // paths_per_state
        moves = np.bincount((states[:, :-1] * _STATE_COUNT + states[:, 1:]).ravel(), minlength=_STATE_COUNT**2)
        self.transitions = (moves / (paths_per_state * (net_kw.shape[1] - 1))).reshape(1, _STATE_COUNT, _STATE_COUNT)
        following = np.take_along_axis(net_kw, np.roll(order, self._delay, axis=1), axis=0)
        by_state = np.sort(following.T.reshape(-1, _STATE_COUNT, paths_per_state), axis=2)
        self._net_kw = by_state.reshape(
            len(by_state), _STATE_COUNT, _OUTCOMES_PER_STATE if self._delay else 1, -1
        ).mean(axis=3)

    def state(self, view: View) -> int:
        """Return the Markov chain state of the last measured net load, from its rank among the forecast paths.

        At the first step, all paths continue from the same measurement, so the middle state is returned.
        """
        step = step_number(view) - self._first_step
        if step == 0:
            return _STATE_COUNT // 2
        edges, net_kw = self._edges[step - measurement_delay(view)], view.load_kw[-1] - view.pv_kw[-1]
        return int(edges.searchsorted(net_kw) + edges.searchsorted(net_kw, "right")) // 2

    def state_probabilities(self, view: View) -> Floats:
        """Return the probability of each state at the current step, before its net load is measured."""
        if step_number(view) == self._first_step:
            return np.full(_STATE_COUNT, 1 / _STATE_COUNT)
        return self.transitions[0, self.state(view)]

    def ahead(self, view: View, steps: int) -> tuple[Floats, Ints]:
        """Return each state's equally likely net loads (kW) for the coming steps, and each step's transition index.

        The net loads have shape (steps, states, outcomes). The index is always 0, as there is one transition matrix.
        """
        return self._net_kw[np.arange(steps) % len(self._net_kw)], np.zeros(steps, np.int64)

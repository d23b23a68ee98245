"""A Markov chain of net load through a forecaster's paths. A state is a path's rank among the others."""

import numpy as np

from controllers.forecasting.calendar import delay, step_number
from ems_gym.support.compiled import Floats, Ints
from ems_gym.view.view import View

_STATES = 5
_OUTCOMES = 8


class PathChain:
    """It answers as `Chain` does. Past the 24 hours of the paths, they begin again."""

    def __init__(self, view: View, net_kw: Floats) -> None:
        self._first_step, self._delay = step_number(view), delay(view)
        members = -(-max(len(net_kw), _STATES * _OUTCOMES) // (_STATES * _OUTCOMES)) * _OUTCOMES
        # Each path is taken about equally often, so that all states and all outcomes have the same weight.
        net_kw = net_kw[np.arange(_STATES * members) * len(net_kw) // (_STATES * members)]
        order = np.argsort(net_kw, axis=0, kind="stable")
        ranked = np.take_along_axis(net_kw, order, axis=0)
        self._edges = ranked[members::members].T
        states = np.argsort(order, axis=0) // members
        moves = np.bincount((states[:, :-1] * _STATES + states[:, 1:]).ravel(), minlength=_STATES**2)
        self.transitions = (moves / (members * (net_kw.shape[1] - 1))).reshape(1, _STATES, _STATES)
        following = np.take_along_axis(net_kw, np.roll(order, self._delay, axis=1), axis=0)
        by_state = np.sort(following.T.reshape(-1, _STATES, members), axis=2)
        self._net_kw = by_state.reshape(len(by_state), _STATES, _OUTCOMES if self._delay else 1, -1).mean(axis=3)

    def state(self, view: View) -> int:
        """That of the last measurement. All paths follow the one that they were forecast from, so it is the middle."""
        step = step_number(view) - self._first_step
        if step == 0:
            return _STATES // 2
        edges, net_kw = self._edges[step - self._delay], view.load_kw[-1] - view.pv_kw[-1]
        return int(edges.searchsorted(net_kw) + edges.searchsorted(net_kw, "right")) // 2

    def ahead(self, view: View, steps: int) -> tuple[Floats, Ints]:
        """For each step from now: each state's equally likely net loads, and which transitions follow."""
        return self._net_kw[np.arange(steps) % len(self._net_kw)], np.zeros(steps, np.int64)

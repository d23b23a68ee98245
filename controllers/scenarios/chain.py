"""Net load as a Markov chain on the local clock.

A state pairs a fast class, from the last reading, with a slow one, from the last hours: a cloudy day, or a busy one.
Both rank a moment among past ones at about the same time of day. The usual load of working days and of days off is
taken out first, so that all days inform both.
"""

import numpy as np
from scipy.ndimage import uniform_filter1d
from scipy.signal import lfilter

from controllers.scenarios.calendar import Calendar
from ems_gym.compiled import Floats, Ints, kernel

C = dict(days=56, half=20, fast=7, slow=3, tau=4, w=0.35, tw=1.0, noise=4, lw=1.0, shrink=1.0, ns=1.0)


class Chain:
    def __init__(self, load_kw: Floats, pv_kw: Floats, calendar: Calendar, step_hours: float, noisy: bool) -> None:
        slots = round(24 / step_hours)
        self._calendar, self._step_hours = calendar, step_hours
        load, pv = load_kw[calendar.first_row :], pv_kw[calendar.first_row :]
        slot, day_off = calendar.slot[: len(load)], calendar.day_off[: len(load)]
        weight = 0.5 ** (np.arange(len(load))[::-1] / (C["half"] * slots))
        reach = round(C["w"] / step_hours)

        def profile(values: Floats, weights: Floats, prior: Floats) -> Floats:
            """The weighted mean at each time of day, or the prior where nothing has been seen."""
            return (np.bincount(slot, weights * values, slots) + 1e-9 * prior) / (np.bincount(slot, weights, slots) + 1e-9)

        any_day = profile(load, weight, load.mean())
        extra = np.array([profile(load, weight * (day_off == kind), any_day) - any_day for kind in (False, True)])
        self._extra = uniform_filter1d(extra, 2 * reach + 1, mode="wrap")
        """What a working day and a day off add to the load of any day."""
        self._usual = profile(load - pv, weight, (load - pv).mean())
        self._usual_load = any_day
        fast, slow = self._signals(load_kw, pv_kw)
        order = np.argsort(slot, kind="stable")
        starts = np.searchsorted(slot[order], np.arange(slots + 1))
        change = np.diff(fast, append=fast[-1])
        noise = C["noise"] if noisy else 1
        self._fast_edges, self._slow_edges, self._outcomes = _classes(fast, slow, change, weight, order, starts, reach, C["fast"], C["slow"], noise, C["ns"])
        states = _states(fast, slow, slot, self._fast_edges, self._slow_edges)
        size = C["fast"] * C["slow"]
        counts = np.bincount((slot[1:] * size + states[:-1]) * size + states[1:], weight[1:], slots * size * size)
        counts = counts.astype(float).reshape(slots, size, size)
        counts = uniform_filter1d(counts, 2 * round(C["tw"] / step_hours) + 1, axis=0, mode="wrap")
        counts = np.where(counts > 1e-9, counts, 0) + 1e-9 * np.eye(size)
        self.transitions: Floats = counts / counts.sum(axis=2, keepdims=True)
        """For each time of day, the chance of its state given that of the step before."""

    def _signals(self, load_kw: Floats, pv_kw: Floats, steps: int | None = None) -> tuple[Floats, Floats]:
        first = max(self._calendar.first_row, len(load_kw) - (steps or len(load_kw)))
        rows = slice(first - self._calendar.first_row, len(load_kw) - self._calendar.first_row)
        slot = self._calendar.slot[rows]
        load = load_kw[first:] - self._extra[self._calendar.day_off[rows].astype(int), slot]
        fast = load - pv_kw[first:] - self._usual[slot]
        memory = np.exp(-self._step_hours / C["tau"])
        return fast, lfilter([1 - memory], [1, -memory], fast - (1 - C["lw"]) * (load - self._usual_load[slot]))

    def state(self, load_kw: Floats, pv_kw: Floats) -> int:
        """The state of the last measurement."""
        fast, slow = self._signals(load_kw, pv_kw, round(8 * C["tau"] / self._step_hours) + 1)
        at = len(load_kw) - 1 - self._calendar.first_row
        return int(_states(fast[-1:], slow[-1:], self._calendar.slot[at : at + 1], self._fast_edges, self._slow_edges)[0])

    def slots(self, first_row: int, steps: int) -> Ints:
        return self._calendar.slot[first_row - self._calendar.first_row :][:steps]

    def net_loads(self, first_row: int, steps: int, lag: int) -> Floats:
        """Equally likely net loads of each step, for each state of the step ``lag`` before: (steps, states, outcomes)."""
        slot, day_off = self.slots(first_row, steps), self._calendar.day_off[first_row - self._calendar.first_row :][:steps]
        usual = self._usual[slot] + self._extra[day_off.astype(int), slot]
        return usual[:, None, None] + self._outcomes[slot - lag]


@kernel
def _cuts(values: Floats, weights: Floats, parts: int) -> Floats:
    order = np.argsort(values)
    total = np.cumsum(weights[order])
    return values[order[np.minimum(np.searchsorted(total, total[-1] * np.arange(1, parts) / parts), len(order) - 1)]]


@kernel
def _classes(fast, slow, change, weight, order, starts, reach, nf, ns, noise, scale):
    slots = len(starts) - 1
    fast_edges, slow_edges = np.zeros((slots, ns, nf - 1)), np.zeros((slots, ns - 1))
    outcomes = np.zeros((slots, ns * nf, noise))
    pool = np.empty(len(order) * (2 * reach + 1), np.int64)
    for slot in range(slots):
        n = 0
        for near in range(slot - reach, slot + reach + 1):
            for at in range(starts[near % slots], starts[near % slots + 1]):
                pool[n] = order[at]
                n += 1
        if n == 0:
            continue
        rows = pool[:n]
        slow_edges[slot] = _cuts(slow[rows], weight[rows], ns)
        kinds = np.searchsorted(slow_edges[slot], slow[rows])
        for s in range(ns):
            own = rows[kinds == s] if (kinds == s).any() else rows
            fast_edges[slot, s] = _cuts(fast[own], weight[own], nf)
            fk = np.searchsorted(fast_edges[slot, s], fast[own])
            for f in range(nf):
                m = own[fk == f] if (fk == f).any() else own
                centre = (fast[m] * weight[m]).sum() / weight[m].sum()
                outcomes[slot, s * nf + f] = centre
                if noise > 1:
                    c = np.repeat(np.sort(change[m]), noise)
                    for k in range(noise):
                        outcomes[slot, s * nf + f, k] += scale * c[k * len(m) : (k + 1) * len(m)].mean() + (1 - scale) * c.mean()
    return fast_edges, slow_edges, outcomes


@kernel
def _states(fast: Floats, slow: Floats, slot: Ints, fast_edges: Floats, slow_edges: Floats) -> Ints:
    states = np.empty(len(fast), np.int64)
    for t in range(len(fast)):
        kind = np.searchsorted(slow_edges[slot[t]], slow[t])
        states[t] = kind * (fast_edges.shape[2] + 1) + np.searchsorted(fast_edges[slot[t], kind], fast[t])
    return states

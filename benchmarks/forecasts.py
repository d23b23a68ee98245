"""Measure how a policy's score depends on forecast accuracy, by adding increasing noise to the true future."""

import warnings
from collections.abc import Iterator

import numpy as np
from common import load_site, run_parts
from scipy.signal import lfilter

from controllers import MPC, SDP, VPPHA, Forecaster
from ems_gym import Notice, Site, View, compare
from ems_gym.support.compiled import Floats

SITES = {"aargau": "2019-07-01", "london": "2019-07-01"}
"""The first scored day of each site."""
DAYS = 178
"""The number of scored days."""
NOISES = (0.0, 0.1, 0.25, 0.5, 1.0)
"""The standard deviations of the logarithm of the forecast error."""
POLICIES = {"MPC": MPC, "VPPHA": VPPHA, "SDP": SDP}
"""The policy classes to score, by their name in the table."""
_MEMORY_HOURS = 3.0
"""The correlation time of the forecast error, in hours."""


class NoisyTruth(Forecaster):
    """A forecaster that multiplies the true load and PV by autocorrelated log-normal noise with mean 1.

    Each step's error is fixed, so every forecast of that step has the same error.
    """

    def __init__(self, site: Site, noise: float) -> None:
        frame, memory = site.frame, np.exp(-site.step_seconds / 3600 / _MEMORY_HOURS)
        shocks = np.random.default_rng(0).standard_normal((2, len(frame)))
        deviations = noise * lfilter([np.sqrt(1 - memory**2)], [1, -memory], shocks)
        self._powers_kw = frame[["load_kw", "pv_kw"]].to_numpy().T * np.exp(deviations - noise**2 / 2)

    def predict(self, view: View, steps: int) -> tuple[Floats, Floats]:
        """Return the noisy load and PV of the coming steps, in kW."""
        load_kw, pv_kw = self._powers_kw.take(len(view.past_buy_price) + np.arange(steps), axis=1, mode="clip")
        return load_kw, pv_kw


def forecasts() -> Iterator[list[str]]:
    """Yield a table row for each site and policy, with the score at each noise level and with no forecaster."""
    for name, start in SITES.items():
        site = load_site(name)
        given = {f"{noise:g}": NoisyTruth(site, noise) for noise in NOISES} | {"ours": None}
        policies = {
            f"{kind} {label}": POLICIES[kind](forecaster=one) for kind in POLICIES for label, one in given.items()
        }
        scores = compare(site, policies, start=start, days=DAYS, jobs=2).table["score"]
        for kind in POLICIES:
            yield [name, kind, *(f"{scores[f'{kind} {label}']:.3f}" for label in given)]


if __name__ == "__main__":
    warnings.simplefilter("ignore", Notice)
    run_parts(
        __doc__,
        {forecasts: ["site", "policy", "the truth", *(f"noise {one:g}" for one in NOISES[1:]), "built-in forecast"]},
    )

"""A logger, `decide` and an independent inverter, run together for two weeks of 5-minute data."""

import numpy as np
import pandas as pd
import pytest

from controllers import SDP, Rule
from ems_gym import Battery, Grid, Site, compare, decide
from tests import by_hand
from tests.helpers import measured, needs_data

pytestmark = [needs_data, pytest.mark.long, pytest.mark.filterwarnings("ignore::ems_gym.Notice")]
BATTERY, POWERS = Battery(10, 5, 5, 0.95, 0.95), ["load_kw", "pv_kw"]
SETTINGS = {"battery": BATTERY, "control": "band", "step": "30min"}
FIRST, LAST, DAY = "2022-10-03", "2022-10-16", pd.Timedelta("1D")


def corrupted(frame, rng):
    """The logger's table with dropouts, readings in W, dead sensors, repeated rows and hourly history."""
    frame, first = frame.copy(), frame.index.searchsorted(pd.Timestamp(FIRST, tz=frame.index.tz))
    frame.loc[rng.random(len(frame)) < 0.005, POWERS] *= 1000
    is_lost = rng.random(len(frame)) < 0.03
    for row in rng.integers(first, len(frame), 4):
        frame.iloc[row : row + 60, 0] = 0.0
    for row in rng.integers(first, len(frame), 6):
        is_lost[row : row + rng.integers(2, 60)] = True
    frame.loc[is_lost, POWERS] = np.nan
    return pd.concat(
        [frame[: first // 2].resample("h").median()[:-1], frame[first // 2 :], frame[first::97]]
    ).sort_index()


@pytest.mark.parametrize("has_faults", [False, True])
def test_live_bands_earn_what_a_comparison_promises(has_faults):
    frame, rng = measured("seattle").frame["2022-09-05":"2022-10-17"], np.random.default_rng(0)
    frame = frame.assign(buy_price=np.where(frame.index.hour < 6, 0.1, 0.3), sell_price=0.05)
    result = compare(Site(frame), {"sdp": SDP(), "rule": Rule()}, start=FIRST, days=14, **SETTINGS)
    logged, scored = corrupted(frame, rng) if has_faults else frame, frame[FIRST:LAST]
    energy_kwh, parts, fallbacks = BATTERY.start_kwh, [], 0
    for first in range(0, len(scored), 6):
        now = scored.index[first]
        known = logged[: now + DAY].copy()
        known.loc[known.index >= now, POWERS] = np.nan
        if has_faults and rng.random() < 0.02:
            known.loc[known.index >= now, "buy_price"] = 0.0
        reported_kwh = energy_kwh + has_faults * rng.uniform(-0.02, 0.02)
        decision = decide(SDP(), known, reported_kwh, "time", now=now + pd.Timedelta("20s"), **SETTINGS)
        assert (decision.time, decision.valid_until) == (now, now + DAY / 48)
        parts.append(by_hand.follow_meter(scored[first : first + 6], [decision.band] * 6, BATTERY, Grid(), energy_kwh))
        energy_kwh, fallbacks = parts[-1]["energy_kwh"].iloc[-1], fallbacks + bool(decision.fallback)
    bill, table = by_hand.bill_of_readings(scored, pd.concat(parts), BATTERY), result.table
    if has_faults:
        assert 20 < fallbacks < 100
        assert bill < (table.loc["rule", "bill"] + table.loc["sdp", "bill"]) / 2 < table.loc["rule", "bill"]
    else:
        assert fallbacks == 0
        assert bill == pytest.approx(table.loc["sdp", "bill"], abs=0.02 * table.loc["sdp", "saving"])

import numpy as np
import pytest

from controllers.forecasting.calendar import Calendar
from controllers.forecasting.features import build_clock_table, compute_feature_table, compute_features

DAY = 6


def plain_features(x, row):
    """The features of step ``row``, from slices."""
    past = np.r_[np.full(13, x[0]), x[:row]]
    last, recent = past[-1], past[:-13:-1]
    then = np.array([at for at in row - DAY * np.arange(1, 8) if at >= 1], int)
    changes, some = x[then] - x[then - 1], len(then) > 0
    clearness = last / x[then - 1].max() if some else 0
    weeks = np.array([at for at in row - DAY * np.arange(1, 29) if at >= 2], int)
    misses = (abs(x[weeks - 1] - last) + abs(x[weeks - 2] - past[-2]) / 2) / (last + x[weeks - 1])
    weights, moves = 1 / ((0.15 + misses) ** 2 * (7 + (row - weeks) / DAY)), x[weeks] - x[weeks - 1]

    def last_four(end):
        return np.r_[np.full(4, x[0]), x[:end]][-4:].sum()

    return {
        "last": last,
        "time_of_day": (row + 1) % DAY,
        "time_of_sun": row % DAY,
        "weekday": (row // DAY + 3) % 7,
        "season": abs(row // DAY + 10 - 365.25 / 2),
        "date": row // DAY,
        **{f"rise_over_{steps}": last - past[-1 - steps] for steps in (1, 2, 3, 4)},
        "change_before_last": past[-2] - past[-3],
        "above_recent_low": last - recent.min(),
        "below_recent_high": recent.max() - last,
        "above_recent_mean": last - recent.mean(),
        "unrest": np.abs(np.diff(past))[:-13:-1] @ 0.7 ** np.arange(1, 13),
        "calm_steps": np.cumprod(np.abs(recent - last) <= 0.2 * last).sum(),
        "below_usual": (x[then].mean() if some else 0) - last,
        "usual_change": np.mean(np.sign(changes) * np.abs(changes) ** 0.5) if some else 0,
        "clearness": clearness,
        "clear_change": clearness * (x[then].max() - x[then - 1].max()) if some else 0,
        "oldest_change": changes[-1] if some else 0,
        "change_yesterday": changes[0] if some else 0,
        "like_days_change": np.average(np.sign(moves) * abs(moves) ** 0.5, weights=weights) if len(weeks) else 0,
        "usual_low": x[then].min() if some else 0,
        "usual_high": x[then].max() if some else 0,
        "same_weekday": x[weeks[6::7]].mean() - last if len(weeks) >= 7 else 0,
        "last_hours": last_four(row) - (np.mean([last_four(at) for at in then]) if some else 0),
    }


def test_each_feature_is_what_its_name_says_and_knows_only_the_past():
    x, steps = 0.4 * np.exp(np.random.default_rng(0).normal(0, 0.15, 190).cumsum()), np.arange(190)
    clocks = build_clock_table(Calendar(0, steps // DAY, (steps + 1) % DAY, steps < 0), DAY)
    table = compute_feature_table(x, 1, clocks[1:], DAY)
    for row in range(1, 190):
        features = compute_features(x[:row], row, clocks[row], DAY)
        assert features._asdict() == pytest.approx(plain_features(x, row), rel=1e-6, abs=1e-7), row
        assert table[row - 1].tolist() == pytest.approx(features, abs=1e-5)

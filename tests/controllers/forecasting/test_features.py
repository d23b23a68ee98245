import numpy as np
import pytest

from controllers.forecasting.features import describe, describe_all

DAY = 6


def plain_features(x, row):
    """The features of step ``row``, from slices."""
    past = np.r_[np.full(13, x[0]), x[:row]]
    last, recent = past[-1], past[:-13:-1]
    then = np.array([at for at in row - DAY * np.arange(1, 8) if at >= 1], int)
    changes, some = x[then] - x[then - 1], len(then) > 0
    clearness = last / x[then - 1].max() if some else 0
    return {
        "last": last,
        "time_of_day": row % DAY,
        "day_off": row % 2,
        **{f"rise_over_{steps}": last - past[-1 - steps] for steps in (1, 2, 3, 4)},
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
        "change_before_last": past[-2] - past[-3],
    }


def test_each_feature_is_what_its_name_says_and_knows_only_the_past():
    x = 0.4 * np.exp(np.random.default_rng(0).normal(0, 0.15, 70).cumsum())
    rows = np.arange(1, 70)
    table = describe_all(x, 1, rows % DAY, rows % 2 == 1, DAY)
    for row in rows.tolist():
        features = describe(x[:row], row, row % DAY, row % 2 == 1, DAY)
        assert features._asdict() == pytest.approx(plain_features(x, row)), row
        assert table[row - 1].tolist() == pytest.approx(features, abs=1e-5)

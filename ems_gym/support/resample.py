"""Changing the step of mean values."""

import math

import numpy as np
import pandas as pd

from ems_gym.support.clock import epoch_seconds, instants, local_seconds


def resample(frame: pd.DataFrame, old_seconds: int, new_seconds: int, aligned_on: int | None = None) -> pd.DataFrame:
    """Time-weighted means over steps of which one begins at the instant ``aligned_on``, or at the first midnight.

    Partial steps at the ends are dropped. Without ``aligned_on``, a table that already has the new step is unchanged.
    """
    first = epoch_seconds(frame.index[:1])
    if old_seconds == new_seconds and (aligned_on is None or (aligned_on - first[0]) % new_seconds == 0):
        return frame
    if aligned_on is None:
        aligned_on = first[0] - local_seconds(first, frame.index.tz)[0]
    skipped = int((aligned_on - first[0]) % new_seconds)
    grain = math.gcd(old_seconds, new_seconds, skipped)
    count = max(0, (len(frame) * old_seconds - skipped) // new_seconds)
    columns = {}
    for name in frame:
        grains = np.repeat(frame[name].to_numpy(), old_seconds // grain)[skipped // grain :]
        columns[name] = grains[: count * (new_seconds // grain)].reshape(count, new_seconds // grain).mean(axis=1)
    return pd.DataFrame(columns, instants(first[0] + skipped + new_seconds * np.arange(count), frame.index.tz))

"""Resample a table of interval means, such as powers or prices, to another step length."""

import math

import numpy as np
import pandas as pd

from ems_gym.support.clock import epoch_seconds, local_seconds, to_datetime_index


def resample(frame: pd.DataFrame, old_seconds: int, new_seconds: int, aligned_on: int | None = None) -> pd.DataFrame:
    """Resample a table to a new step length by taking time-weighted means, dropping partial steps at both ends.

    The new steps are aligned on ``aligned_on`` (UTC seconds since 1970), or by default on local midnight. Without
    ``aligned_on``, a table that already has the new step length is returned unchanged.
    """
    first = epoch_seconds(frame.index[:1])
    if old_seconds == new_seconds and (aligned_on is None or (aligned_on - first[0]) % new_seconds == 0):
        return frame
    if aligned_on is None:
        aligned_on = first[0] - local_seconds(first, frame.index.tz)[0]
    skipped_seconds = int((aligned_on - first[0]) % new_seconds)
    substep_seconds = math.gcd(old_seconds, new_seconds, skipped_seconds)
    count = max(0, (len(frame) * old_seconds - skipped_seconds) // new_seconds)
    columns = {}
    for name in frame:
        substeps = np.repeat(frame[name].to_numpy(), old_seconds // substep_seconds)[
            skipped_seconds // substep_seconds :
        ]
        columns[name] = (
            substeps[: count * (new_seconds // substep_seconds)]
            .reshape(count, new_seconds // substep_seconds)
            .mean(axis=1)
        )
    return pd.DataFrame(
        columns, to_datetime_index(first[0] + skipped_seconds + new_seconds * np.arange(count), frame.index.tz)
    )

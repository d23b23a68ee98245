"""Splitting a site's data into training and validation days, and augmenting the training days."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from ems_gym.data.site import Site
from ems_gym.env.replay import SiteReplay
from ems_gym.errors import InputError, notify
from ems_gym.support.clock import DAY_SECONDS, Date, epoch_seconds
from ems_gym.support.site_columns import MARKET_PRICE_COLUMN
from ems_gym.view.settings import Settings

_MAX_VALIDATION_PERIODS = 6
"""The maximum number of validation periods held out from one site's training data."""
_VALIDATION_DAYS = 4
"""The maximum length of a held-out validation period, in days, if the tariff has no peak charge."""
_VALIDATION_DAYS_WITH_PEAK_CHARGE = 28
"""The maximum length of a held-out validation period, in days, if the tariff has a peak charge."""
_MAX_TOTAL_VALIDATION_PERIODS = 48
"""The limit on the number of validation periods over all training sites, though each site gets at least one."""
_MIN_TRAINING_DAYS = 6
"""The minimum number of days of data that a site must have before the cut-off date to train an agent."""


@dataclass(frozen=True)
class SiteSplit:
    """The part of a site's data that an agent may see, divided into training data and held-out validation periods."""

    learning: Site
    """The training data, in which each validation period is overwritten with earlier days."""
    seen: Site
    """All data before the cut-off date, including the validation periods."""
    first: str
    """The date of the first day that the agent may see."""
    spells: list[dict[str, Any]]
    """The ``start`` date and the length in ``days`` of each validation period."""
    last: str
    """The date of the last day that the agent may see."""
    until: str
    """The cut-off date: the first day that the agent may not see."""
    steps: int
    """The number of environment steps before the cut-off date."""


def split_site(
    site: Site, until: Date | None, settings: Settings, site_index: int = 0, site_count: int = 1
) -> SiteSplit:
    """Split a site's days before ``until`` (by default, the first half) into training data and validation periods.

    With several sites, ``site_index`` staggers the validation periods so that sites are validated on different dates.
    """
    replay = SiteReplay(site, settings)
    end = replay.whole_days // 2 if until is None else replay.day_index("until", until)
    if not _MIN_TRAINING_DAYS <= end <= replay.whole_days:
        raise InputError(
            f"Training needs at least {_MIN_TRAINING_DAYS} days before --until, which is by default the middle "
            f"day, and must lie within the data: {replay.span}."
        )
    for text in replay.notes(0, end):
        notify(text)
    frame = site.frame

    def first_row_of_day(day: int) -> int:
        """Return the index of the first data row of a day, given the day's number counted from the site's start."""
        return int(epoch_seconds(frame.index).searchsorted(replay.midnights[day]))

    seen = frame.iloc[: first_row_of_day(end)]
    # The validation periods are spread out, since the last days alone may all be easy ones. In the training data,
    # each period is replaced by the same weekdays of earlier weeks.
    max_days = _VALIDATION_DAYS_WITH_PEAK_CHARGE if settings.tariff and settings.tariff.peaks else _VALIDATION_DAYS
    count = max(min(end // (7 * max_days), _MAX_VALIDATION_PERIODS, _MAX_TOTAL_VALIDATION_PERIODS // site_count), 1)
    length = min(max_days, end // 4)
    stagger_days = (end // count - 3 * length) * site_index // site_count
    starts = [end * (period + 1) // count - length - stagger_days for period in range(count)]
    days_back = 7 * math.ceil(length / 7)
    learning = seen.copy()
    for start in starts:
        first, last = first_row_of_day(start), first_row_of_day(start + length)
        rows_back = (days_back if start > days_back else length + 1) * DAY_SECONDS // site.step_seconds
        learning.iloc[first:last] = seen.iloc[first - rows_back : last - rows_back].to_numpy()
    periods = [{"start": replay.date(start), "days": length} for start in starts]
    dates, steps = (replay.date(end - 1), replay.date(end)), end * DAY_SECONDS // replay.step_seconds
    return SiteSplit(Site(learning, site.name), Site(seen, site.name), replay.date(0), periods, *dates, steps)


def augment_site(site: Site, count: int, rng: np.random.Generator) -> list[Site]:
    """Return a site plus ``count - 1`` augmented copies, with randomly shifted and rescaled load, PV and prices.

    Each copy pairs the load with the prices and the PV of other training days. Prices also shift by up to two hours,
    and their daily range is scaled. The load may be blended with that of another week, and its base load is shifted.
    Without augmentation, a network memorises half a year of data.
    """
    day_steps, variants = DAY_SECONDS // site.step_seconds, [site]
    for _ in range(count - 1):
        frame = site.frame
        prices = [name for name in ("buy_price", "sell_price", MARKET_PRICE_COLUMN) if name in frame]
        shift = 7 * day_steps * rng.integers(1 + len(frame) // (7 * day_steps)) + rng.integers(-2, 3) * day_steps // 24
        mean_prices = frame[prices].rolling(day_steps, center=True, min_periods=1).mean()
        frame[prices] = np.roll(mean_prices + (frame[prices] - mean_prices) * rng.uniform(0.7, 1.8), shift, axis=0)
        # Half of the copies keep their own PV days, since some loads depend on the sunshine.
        pv_shift_days = rng.integers(-90, 91) * rng.integers(2)
        frame["pv_kw"] = np.roll(frame["pv_kw"].to_numpy(), day_steps * pv_shift_days) * rng.uniform(0.7, 1.5)
        load_kw, blend_share = frame["load_kw"].to_numpy(), max(rng.uniform(-0.3, 0.5), 0.0)
        other_kw = np.roll(load_kw, 7 * day_steps * rng.integers(-4, 5) + round(rng.uniform(-1, 1) * day_steps / 48))
        base_kw = rng.uniform(-0.7, 0.7) * np.quantile(load_kw, 0.05)
        blend_kw = np.maximum((1 - blend_share) * load_kw + blend_share * other_kw + base_kw, np.minimum(load_kw, 0))
        frame["load_kw"] = blend_kw * np.exp(rng.uniform(-0.4, 0.4))
        variants.append(Site(frame, site.name))
    return variants

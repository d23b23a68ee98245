"""The days that an agent learns on, and those on which its checkpoints are judged."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from ems_gym.data.site import Site
from ems_gym.env.replay import Replay
from ems_gym.errors import InputError, notify
from ems_gym.support.clock import DAY_SECONDS, Date, epoch_seconds
from ems_gym.support.site_columns import MARKET
from ems_gym.view.settings import Settings

_VALIDATION_SPELLS = 6
_SPELL_DAYS = 4
_SPELL_DAYS_UNDER_PEAKS = 28
_SPELLS_OF_ALL_SITES = 48
_LEAST_DAYS = 6


@dataclass(frozen=True)
class Split:
    """All of a site that the agent may see, as days to learn on and spells to validate on."""

    learning: Site
    seen: Site
    first: str
    spells: list[dict[str, Any]]
    last: str
    until: str
    steps: int
    """How many steps of the environment it holds."""


def split_site(site: Site, until: Date | None, settings: Settings, place: int = 0, sites: int = 1) -> Split:
    """Without ``until``, the first half of the site may be seen. Several ``sites`` take turns, by their ``place``."""
    replay = Replay(site, settings)
    end = replay.whole_days // 2 if until is None else replay.day_index("until", until)
    if not _LEAST_DAYS <= end <= replay.whole_days:
        raise InputError(
            f"Training needs at least {_LEAST_DAYS} days before --until, which is by default the middle day, and must "
            f"lie within the data: {replay.span}."
        )
    for text in replay.notes(0, end):
        notify(text)
    frame = site.frame

    def row_of(day: int) -> int:
        return int(epoch_seconds(frame.index).searchsorted(replay.midnights[day]))

    seen = frame.iloc[: row_of(end)]
    # The spells are spread out, since the last days alone may all be easy ones. In the data to learn on, each is
    # replaced by the same days of earlier weeks.
    longest = _SPELL_DAYS_UNDER_PEAKS if settings.tariff and settings.tariff.peaks else _SPELL_DAYS
    count = max(min(end // (7 * longest), _VALIDATION_SPELLS, _SPELLS_OF_ALL_SITES // sites), 1)
    length = min(longest, end // 4)
    earlier = (end // count - 3 * length) * place // sites
    starts = [end * (spell + 1) // count - length - earlier for spell in range(count)]
    weeks_back = 7 * math.ceil(length / 7)
    learning = seen.copy()
    for start in starts:
        first, last = row_of(start), row_of(start + length)
        back = (weeks_back if start > weeks_back else length + 1) * DAY_SECONDS // site.step_seconds
        learning.iloc[first:last] = seen.iloc[first - back : last - back].to_numpy()
    spells = [{"start": replay.date(start), "days": length} for start in starts]
    dates, steps = (replay.date(end - 1), replay.date(end)), end * DAY_SECONDS // replay.step_seconds
    return Split(Site(learning, site.name), Site(seen, site.name), replay.date(0), spells, *dates, steps)


def variants_of(site: Site, count: int, rng: np.random.Generator) -> list[Site]:
    """The site, and others that pair its load with the prices and the sun of other training days, somewhat rescaled.

    Prices also move by up to two hours, and their daily swing is stretched. The load may be blended with that of
    another week, and its base is moved. Without this, a network learns half a year by heart.
    """
    day, variants = DAY_SECONDS // site.step_seconds, [site]
    for _ in range(count - 1):
        frame = site.frame
        prices = [name for name in ("buy_price", "sell_price", MARKET) if name in frame]
        shift = 7 * day * rng.integers(1 + len(frame) // (7 * day)) + rng.integers(-2, 3) * day // 24
        level = frame[prices].rolling(day, center=True, min_periods=1).mean()
        frame[prices] = np.roll(level + (frame[prices] - level) * rng.uniform(0.7, 1.8), shift, axis=0)
        sun_days = rng.integers(-90, 91) * rng.integers(2)  # half keep their own, since some loads follow the sun
        frame["pv_kw"] = np.roll(frame["pv_kw"].to_numpy(), day * sun_days) * rng.uniform(0.7, 1.5)
        load_kw, share = frame["load_kw"].to_numpy(), max(rng.uniform(-0.3, 0.5), 0.0)
        other_kw = np.roll(load_kw, 7 * day * rng.integers(-4, 5) + round(rng.uniform(-1, 1) * day / 48))
        base_kw = rng.uniform(-0.7, 0.7) * np.quantile(load_kw, 0.05)
        blend_kw = np.maximum((1 - share) * load_kw + share * other_kw + base_kw, np.minimum(load_kw, 0))
        frame["load_kw"] = blend_kw * np.exp(rng.uniform(-0.4, 0.4))
        variants.append(Site(frame, site.name))
    return variants

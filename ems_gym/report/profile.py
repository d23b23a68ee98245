"""A performance profile: for each score, the share of a policy's runs that reach it."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from ems_gym.report.colours import COLOURS
from ems_gym.results.benchmark import PUBLISHED
from ems_gym.support.compiled import Floats

_MOST_CORNERS = 400
_LOWEST_SHOWN = -1.0


def profile(scores: Mapping[str, Floats]) -> dict[str, Any] | None:
    """The lines and ticks, in hundredths of the plot's width and height, from the top left."""
    if not scores:
        return None
    low = max(min(0.0, np.floor(5 * min(own.min() for own in scores.values())) / 5), _LOWEST_SHOWN)

    def across(score: Any) -> Any:
        return 100 * (np.clip(score, low, 1) - low) / (1 - low)

    lines: list[dict[str, Any]] = []
    for name, own in scores.items():
        ordered = np.sort(own, axis=None)
        passed = np.unique(np.linspace(1, len(ordered), _MOST_CORNERS).round().astype(int))
        steps = zip(across(ordered[passed - 1]), 100 * passed / len(ordered), strict=True)
        path = "M0 0" + "".join(f"H{x:.2f}V{y:.2f}" for x, y in steps)
        is_published = name.endswith(PUBLISHED)  # those are dashed, and so may use the same colours again
        colour = COLOURS[sum(line["is_published"] == is_published for line in lines) % len(COLOURS)]
        lines.append({"name": name, "path": path, "colour": colour, "is_published": is_published})
    ticks = np.arange(1, low - 1e-9, -0.2 if low > -0.5 else -0.5)
    return {"lines": lines, "ticks": [(f"{across(tick):.2f}", f"{round(tick, 1) + 0.0:g}") for tick in ticks]}

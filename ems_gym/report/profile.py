"""The performance profile chart: for each score, the share of a policy's runs that reach at least that score."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from ems_gym.report.colours import COLOURS
from ems_gym.results.benchmark import PUBLISHED_SUFFIX
from ems_gym.support.compiled import Floats

_MAX_LINE_STEPS = 400
"""The maximum number of steps drawn in one policy's staircase line in the performance profile."""
_MIN_SCORE_SHOWN = -1.0
"""The lowest score that the performance profile's axis can show. Lower scores are clipped to this value."""


def profile(scores: Mapping[str, Floats]) -> dict[str, Any] | None:
    """Return the SVG lines and ticks of a performance profile of each policy's run scores, or ``None`` if empty.

    Coordinates are percentages of the plot's width and height, measured from the top left.
    """
    if not scores:
        return None
    axis_min = max(
        min(0.0, np.floor(5 * min(policy_scores.min() for policy_scores in scores.values())) / 5), _MIN_SCORE_SHOWN
    )

    def x_percent(score: Any) -> Any:
        """Convert scores to horizontal positions, in percent of the plot's width."""
        return 100 * (np.clip(score, axis_min, 1) - axis_min) / (1 - axis_min)

    lines: list[dict[str, Any]] = []
    for name, policy_scores in scores.items():
        ordered = np.sort(policy_scores, axis=None)
        ranks = np.unique(np.linspace(1, len(ordered), _MAX_LINE_STEPS).round().astype(int))
        steps = zip(x_percent(ordered[ranks - 1]), 100 * ranks / len(ordered), strict=True)
        path = "M0 0" + "".join(f"H{x:.2f}V{y:.2f}" for x, y in steps)
        is_published = name.endswith(PUBLISHED_SUFFIX)  # published baselines are not solid, so they reuse the colours
        rounds, colour = divmod(sum((line["style"] != "solid") == is_published for line in lines), len(COLOURS))
        style = "solid" if not is_published else "dotted" if rounds else "dashed"
        lines.append({"name": name, "path": path, "colour": COLOURS[colour], "style": style})
    ticks = np.arange(1, axis_min - 1e-9, -0.2 if axis_min > -0.5 else -0.5)
    return {"lines": lines, "ticks": [(f"{x_percent(tick):.2f}", f"{round(tick, 1) + 0.0:g}") for tick in ticks]}

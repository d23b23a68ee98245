"""Matplotlib charts that are saved as image files: tuning results and learning curves."""

import io
from collections.abc import Sequence
from pathlib import Path

from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ems_gym.report.colours import COLOURS
from ems_gym.results.comparison import Comparison
from ems_gym.results.study import Study, comparisons_in
from ems_gym.support.files import write_atomically

IMAGE_FORMATS = (".png", ".svg", ".pdf")
"""The file extensions of the image formats in which a chart can be saved."""


def _escape_label(text: str) -> str:
    """Escape a label so that Matplotlib neither parses it as a formula nor omits it from a legend."""
    escaped = text.replace("$", r"\$")
    return f"\N{ZERO WIDTH SPACE}{escaped}" if text.startswith("_") else escaped


def new_axes(title: str, x_label: str, y_label: str) -> Axes:
    """Create a Matplotlib figure in the report's style, with a title and axis labels, and return its axes."""
    axes = Figure(figsize=(7, 3.8), dpi=110, layout="constrained").subplots()
    axes.set(title=_escape_label(title), xlabel=_escape_label(x_label), ylabel=y_label)
    axes.set_prop_cycle(color=COLOURS)
    axes.spines[["top", "right"]].set_visible(False)
    axes.grid(alpha=0.25)
    return axes


def save_figure(axes: Axes, path: Path) -> None:
    """Write the Matplotlib figure that holds the axes to a file, atomically, in the format of the file's extension."""
    buffer, figure = io.BytesIO(), axes.get_figure(root=True)
    assert figure is not None
    figure.savefig(
        buffer, format=path.suffix[1:].lower(), metadata={"Software": None} if path.suffix == ".png" else None
    )
    write_atomically(path, buffer.getvalue())


def draw_tuning(result: Comparison | Study, setting: str, values: Sequence[str], path: Path) -> None:
    """Save a chart of each site's score, with its 95 % interval, at each tried value of a policy setting."""
    sites = comparisons_in(result)
    title = f"Score by {setting} on {sites[0].site}" if len(sites) == 1 else f"Score by {setting}"
    axes = new_axes(title, setting, "score, with 95 % interval")
    for comparison in sites:
        table = comparison.table
        errors = [(table["score"] - table["score_low"]).fillna(0), (table["score_high"] - table["score"]).fillna(0)]
        axes.errorbar(
            range(len(values)), table["score"], errors, marker="o", capsize=3, label=_escape_label(comparison.site)
        )
    axes.set_xticks(range(len(values)), map(_escape_label, values))
    if 1 < len(sites) <= len(COLOURS):
        axes.legend()
    save_figure(axes, path)


def draw_learning_curve(title: str, curve: Sequence[tuple[int, float]], path: Path) -> None:
    """Save a chart of validation score against training steps, with a star on the best checkpoint."""
    axes = new_axes(title, "million steps", "score on the validation days")
    axes.plot([steps / 1e6 for steps, _ in curve], [score for _, score in curve], marker=".")
    steps, best = max(curve, key=lambda point: point[1])
    axes.plot(steps / 1e6, best, "*", markersize=14, label=f"kept: {best:.3f}")
    axes.legend()
    save_figure(axes, path)

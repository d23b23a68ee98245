"""Figures that are saved as images."""

import io
from collections.abc import Sequence
from pathlib import Path

from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ems_gym.report.colours import COLOURS
from ems_gym.results.comparison import Comparison
from ems_gym.results.study import Study, comparisons_in
from ems_gym.support.files import write_atomically

FORMATS = (".png", ".svg", ".pdf")


def literal(text: str) -> str:
    """Text that Matplotlib will not read as a formula, nor drop from a legend."""
    escaped = text.replace("$", r"\$")
    return f"\N{ZERO WIDTH SPACE}{escaped}" if text.startswith("_") else escaped


def new_axes(title: str, x: str, y: str) -> Axes:
    axes = Figure(figsize=(7, 3.8), dpi=110, layout="constrained").subplots()
    axes.set(title=literal(title), xlabel=literal(x), ylabel=y)
    axes.set_prop_cycle(color=COLOURS)
    axes.spines[["top", "right"]].set_visible(False)
    axes.grid(alpha=0.25)
    return axes


def save(axes: Axes, path: Path) -> None:
    buffer, figure = io.BytesIO(), axes.get_figure(root=True)
    assert figure is not None
    figure.savefig(
        buffer, format=path.suffix[1:].lower(), metadata={"Software": None} if path.suffix == ".png" else None
    )
    write_atomically(path, buffer.getvalue())


def draw_tuning(result: Comparison | Study, setting: str, values: Sequence[str], path: Path) -> None:
    """The score, with its 95 % interval, at each value of a setting."""
    sites = comparisons_in(result)
    title = f"Score by {setting} on {sites[0].site}" if len(sites) == 1 else f"Score by {setting}"
    axes = new_axes(title, setting, "score, with 95 % interval")
    for one in sites:
        table = one.table
        errors = [(table["score"] - table["score_low"]).fillna(0), (table["score_high"] - table["score"]).fillna(0)]
        axes.errorbar(range(len(values)), table["score"], errors, marker="o", capsize=3, label=literal(one.site))
    axes.set_xticks(range(len(values)), map(literal, values))
    if 1 < len(sites) <= len(COLOURS):
        axes.legend()
    save(axes, path)


def draw_learning_curve(title: str, curve: Sequence[tuple[int, float]], path: Path) -> None:
    axes = new_axes(title, "million steps", "score on the validation days")
    axes.plot([steps / 1e6 for steps, _ in curve], [score for _, score in curve], marker=".")
    steps, best = max(curve, key=lambda point: point[1])
    axes.plot(steps / 1e6, best, "*", markersize=14, label=f"kept: {best:.3f}")
    axes.legend()
    save(axes, path)

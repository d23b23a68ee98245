"""Draw each published baseline's mean score against its computing time."""

from pathlib import Path
from statistics import fmean

from baselines import LEARNED, POLICIES, WITH_UNSEEN_SITES
from matplotlib.figure import Figure

from ems_gym.report.colours import COLOURS
from ems_gym.report.figures import save_figure
from ems_gym.suite.published import published
from ems_gym.suite.tasks import TASKS

_PLANNERS = ("VPPHA with feedback", "VPPHA", "PHA", "MPC on the mean forecast", "MPC")
"""The names of the planners that are published both with default settings and in their + form."""
_OTHER_MARKERS = {"sdp": "*", "gradient": "D", "ppo": "s", "timer": "^", "rule": "v"}
"""The marker of each baseline that is not a planner."""


def draw_score_against_time(path: Path) -> None:
    """Save a figure with a panel for each task with unseen sites. A line joins each planner to its improved form."""
    figure = Figure(figsize=(8.5, 7), dpi=110, layout="constrained")
    panels = figure.subplots(2, -(-len(WITH_UNSEEN_SITES) // 2), sharex=True)
    for task, axes in zip(WITH_UNSEEN_SITES, panels.flat, strict=False):
        points = {
            spec: (1000 * stored["seconds_per_decision"], fmean(site["score"] for site in stored["sites"].values()))
            for spec, stored in published(TASKS[task], "test")["policies"].items()
        }
        for planner, colour in zip(_PLANNERS, COLOURS, strict=False):
            improved, default = (points[spec] for spec, name in POLICIES.items() if name.replace("+", "") == planner)
            axes.plot(*zip(improved, default, strict=True), "o-", color=colour, markerfacecolor="white", linewidth=1)
            axes.plot(*improved, "o", color=colour, label=planner)
        for spec, marker in _OTHER_MARKERS.items():
            if spec in points:
                axes.plot(*points[spec], marker, color="#333333", label=(POLICIES | LEARNED)[spec])
        axes.set(title=task, xscale="log", ylabel="mean score")
        axes.xaxis.set_major_formatter("{x:g}")
        axes.spines[["top", "right"]].set_visible(False)
        axes.grid(alpha=0.25)
    for axes in panels[-1]:
        axes.set_xlabel("milliseconds per decision")
    figure.suptitle("Hollow: a planner with default settings. Filled: its + form.", fontsize="medium")
    figure.legend(*panels[0, 0].get_legend_handles_labels(), loc="outside lower center", ncols=4, frameon=False)
    save_figure(panels[0, 0], path)

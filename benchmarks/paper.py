"""Reproduce the paper's experiment and figures: tune alpha, then run MPC, PHA and VPPHA for up to two years."""

import argparse
from pathlib import Path

import gymnasium as gym
import matplotlib.dates
import numpy as np
import pandas as pd
from common import EPISODES, OUT, ROOT, load_site, publish

from controllers import MPC, PHA, VPPHA
from controllers.forecasting.scenarios import ScenarioModel
from ems_gym import Comparison, InputError, Site, compare
from ems_gym.env.replay import SiteReplay
from ems_gym.report.figures import new_axes, save_figure
from ems_gym.view.settings import Settings

ALPHAS = (0, 0.5, 1, 2, 5, 10)
"""The variance-penalty weights that are tried during tuning."""
TUNING_DAYS, TEST_DAYS = 59, 730
"""The maximum lengths of the tuning period and the test period, in days."""


def periods(site: Site) -> tuple[tuple[str, int], tuple[str, int]]:
    """Return the start and length of the tuning and test periods. As in the paper, london tunes after the test."""
    if site.name == "london":
        return ("2021-05-08", TUNING_DAYS), EPISODES["london"]
    replay = SiteReplay(site, Settings())
    tuning = min(TUNING_DAYS, replay.whole_days // 2)
    return (replay.date(0), tuning), (replay.date(tuning), min(TEST_DAYS, replay.whole_days - tuning))


def eta(savings: pd.DataFrame | pd.Series) -> pd.DataFrame | pd.Series:
    """Return the percentage by which each policy's saving exceeds MPC's saving."""
    return 100 * (savings.div(savings["MPC"], axis=0) - 1)


def draw_quantiles(site: Site, day: str, folder: Path) -> None:
    """Save plots of the scenario model's PV and load quantile curves, as fitted on one day."""
    env, model = gym.make("EMS-v0", site=site, start=day, days=1), ScenarioModel(0)
    env.reset(seed=0)
    view = env.unwrapped.view
    model.fit(view)
    hours = np.arange(0, 24, view.step_hours)
    for name, title, power in (("pv", "PV", model.pv), ("load", "working-day load", model.load)):
        axes = new_axes(f"Quantile curves of {title}: {site.name}, fitted on {day}", "hour of the day", "kW")
        axes.plot(hours, power.curves[: len(hours)], color="#bbbbbb", linewidth=0.6)
        for at, level in ((20, 0.99), (10, 0.5), (0, 0.01)):
            axes.plot(hours, power.curves[: len(hours), at], label=f"{level:g}")
        axes.legend(title="quantile")
        save_figure(axes, folder / f"quantiles-{name}.png")


def draw_results(tuning: pd.Series, result: Comparison, folder: Path) -> None:
    """Save plots of eta against alpha, eta over time, and the bill reduction over time."""
    axes = new_axes(f"Eta against alpha: {result.site}, tuning days", "alpha", "eta: saving over MPC's, %")
    axes.plot(ALPHAS, tuning, marker="o")
    save_figure(axes, folder / "eta-alpha.png")

    saved = result.daily_savings.cumsum()
    no_battery = result.trace()["idle_bill"].resample("D").sum().cumsum().to_numpy()
    for name, title, y, curves in (
        ("eta-time", "Eta over time", "eta: saving over MPC's, %", eta(saved)),
        (
            "reduction-time",
            "Bill reduction over time",
            "% of the bill with no battery",
            100 * saved.div(no_battery, axis=0),
        ),
    ):
        axes, settled = new_axes(f"{title}: {result.site}", "", y), curves.iloc[min(14, len(curves) // 2) :]
        axes.plot(settled.index, settled, label=list(settled))
        axes.xaxis.set_major_formatter(matplotlib.dates.ConciseDateFormatter(axes.xaxis.get_major_locator()))
        axes.legend()
        save_figure(axes, folder / f"{name}.png")


def study(site: Site, seeds: int, jobs: int, out: Path, figures: Path) -> list[list[str]]:
    """Tune alpha on one site, score the three policies, save the figures, and return the site's table rows."""
    (tuning_start, tuning_days), (start, days) = periods(site)
    candidates = {"MPC": MPC()} | {f"alpha {alpha:g}": VPPHA(alpha) for alpha in ALPHAS}
    tuned = compare(site, candidates, start=tuning_start, days=tuning_days, jobs=jobs, out=out / "tuning")
    etas = eta(tuned.daily_savings.sum()).drop("MPC")
    best = ALPHAS[etas.argmax()]
    policies = {"MPC": MPC(), "PHA": PHA()} | {f"VPPHA, alpha {alpha:g}": VPPHA(alpha) for alpha in sorted({5, best})}
    result = compare(site, policies, start=start, days=days, seeds=seeds, jobs=jobs, out=out / "test")
    draw_quantiles(site, str((pd.Timestamp(tuning_start) + pd.Timedelta(days=tuning_days)).date()), figures)
    draw_results(etas, result, figures)

    table, etas, leads = result.table, eta(result.daily_savings.sum()), {"MPC": ""}
    for pair in result.differences.itertuples():
        if pair.second == "MPC":
            leads[pair.first] = f"{pair.difference:+.3f} ({pair.low:+.3f} to {pair.high:+.3f})"
        elif pair.first == "MPC":
            leads[pair.second] = f"{-pair.difference:+.3f} ({-pair.high:+.3f} to {-pair.low:+.3f})"
    return [
        [
            f"{site.name}, {days} days" if name == "MPC" else "",
            f"{name} (tuned)" if name == f"VPPHA, alpha {best:g}" else name,
            f"{table.loc[name, 'saving_percent']:.2f} %",
            f"{etas[name]:+.1f}",
            f"{table.loc[name, 'score']:.3f}",
            leads[name],
        ]
        for name in policies
    ]


def main() -> None:
    """Run the experiment on each site named on the command line, and print or write the table."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("sites", nargs="*", metavar="SITE", default=["london"], help="open sites, site files or demo")
    parser.add_argument("--seeds", type=int, default=1)
    parser.add_argument("--jobs", type=int, default=2)
    parser.add_argument("--out", type=Path, default=OUT / "paper")
    parser.add_argument("--write", action="store_true", help="put the table, and the first site's figures, in the docs")
    arguments, rows = parser.parse_args(), []
    for name in arguments.sites:
        site = load_site(name)
        figures = ROOT / "docs" / "figures" if arguments.write and not rows else arguments.out / site.name
        rows += study(site, arguments.seeds, arguments.jobs, arguments.out / site.name, figures)
        print(f"The figures of {site.name} are in {figures}", flush=True)
    publish(
        "docs/method.md",
        "paper",
        ["site", "policy", "bill reduced by", "eta", "score", "score over MPC's (95 % interval)"],
        rows,
        arguments.write,
    )


if __name__ == "__main__":
    try:
        main()
    except InputError as error:
        raise SystemExit(f"Error: {error}") from None

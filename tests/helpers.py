"""Small sites, and ways to run things, that many tests share."""

import contextlib
import io
import sys
import tarfile
from functools import cache
from pathlib import Path
from types import SimpleNamespace
from unittest import mock

import gymnasium as gym
import numpy as np
import pandas as pd
import pytest

from ems_gym import Battery, Period, Policy, Site, Tariff
from ems_gym.cli import main
from ems_gym.loading.open_sites import OPEN_SITES

ROOT = Path(__file__).parent.parent
DATA = ROOT.parent / "shared" / "data"
needs_data = pytest.mark.skipif(not DATA.is_dir(), reason="the measured data is not in ../shared/data")

# No two of these numbers are equal, and none is 0 or 1. So a swapped argument, an efficiency on the wrong side, a
# missing step length or a forgotten reserve changes the result. Prefer them to round numbers.
ASYMMETRIC_BATTERY = Battery(
    capacity_kwh=9.0,
    max_charge_kw=2.6,
    max_discharge_kw=3.4,
    charge_efficiency=0.8,
    discharge_efficiency=0.95,
    initial_kwh=4.1,
    wear_cost=0.013,
    reserve_kwh=1.5,
)
ASYMMETRIC_TARIFF = Tariff(0.31, 0.07, periods=[Period(0.12, "01:00-06:00"), Period(0.43, "17:00-20:00", sell=0.09)])
STEP, STEP_HOURS = "30min", 0.5
ASYMMETRIC = {"battery": ASYMMETRIC_BATTERY, "tariff": ASYMMETRIC_TARIFF, "step": STEP}


def flat_site(load=1.0, pv=0.0, buy=0.2, sell=0.0, days=2, step="10min", start="2024-01-08", tz="Europe/Paris"):
    """Each value is a number, or a list that repeats."""
    end = pd.Timestamp(start) + pd.Timedelta(days=days)
    index = pd.date_range(start, end, freq=step, tz=tz, inclusive="left")
    values = {"load_kw": load, "pv_kw": pv, "buy_price": buy, "sell_price": sell}
    return Site(pd.DataFrame({name: np.resize(value, len(index)) for name, value in values.items()}, index))


@cache
def house(step="1h", first="2023-03-01", last="2023-04-09"):
    """Forty synthetic days across a clock change."""
    return Site(Site.demo().frame[first:last].resample(step).mean().ffill().round(4), "house")


@cache
def measured(name):
    return Site.read(DATA / "sites" / f"{name}.csv.gz")


@cache
def unpacked(archive):
    """The files of an archive of sources, by name."""
    with tarfile.open(DATA / "raw" / f"{archive}.tar.xz") as members:
        return {Path(one.name).name: members.extractfile(one).read() for one in members if one.isfile()}


@cache
def ausgrid(number):
    source = OPEN_SITES[f"ausgrid-{number}"]
    frame = source.build_frame(
        f"ausgrid-{number}", lambda path: [io.BytesIO(unpacked("ausgrid-homes")[Path(path).name])]
    )
    return Site(frame, f"ausgrid-{number}")


def started(site, seed=0, **settings):
    env = gym.make("EMS-v0", site=site, **settings).unwrapped
    env.reset(seed=seed)
    return env


def play(env, actions):
    """The infos of these actions, or of one action until the end."""
    actions = [actions] * env.steps_left if np.isscalar(actions) else actions
    return pd.DataFrame([env.step(np.array([action]))[4] for action in actions])


def known_table(view):
    """All that a View shows, as the table that a live site would have."""
    now, step = len(view.past_buy_price), pd.Timedelta(hours=view.step_hours)
    columns = {
        "load_kw": view.load_kw,
        "pv_kw": view.pv_kw,
        "buy_price": np.r_[view.past_buy_price, view.buy_price],
        "sell_price": np.r_[view.past_sell_price, view.sell_price],
    }
    frame = pd.DataFrame({name: pd.Series(values) for name, values in columns.items()})
    return frame.set_axis(pd.date_range(view.time - now * step, periods=len(frame), freq=step))


def cli(*arguments):
    out, err = io.StringIO(), io.StringIO()
    with (
        mock.patch.object(sys, "argv", ["ems-gym", *map(str, arguments)]),
        contextlib.redirect_stdout(out),
        contextlib.redirect_stderr(err),
        pytest.raises(SystemExit) as stop,
    ):
        main()
    return SimpleNamespace(status=stop.value.code or 0, out=out.getvalue(), err=err.getvalue())


class Steady(Policy):
    def __init__(self, power_kw=0.0):
        self.power_kw = power_kw

    def power(self, view):
        return self.power_kw


class Delegating(Policy):
    """A user's policy around an agent."""

    def __init__(self, agent):
        self.agent = agent

    def reset(self, view, seed=None):
        self.agent.reset(view, seed)

    def power(self, view):
        return self.agent.power(view)


class Scripted(Policy):
    """Plays its powers over and over. ``by_seed`` is added for each unit of the seed."""

    def __init__(self, powers_kw, by_seed=0.0):
        self.powers_kw, self.by_seed = powers_kw, by_seed

    def reset(self, view, seed=None):
        self.first, self.extra_kw = view.step_number, self.by_seed * (seed or 0)

    def power(self, view):
        return self.powers_kw[(view.step_number - self.first) % len(self.powers_kw)] + self.extra_kw


class ScriptedBands(Policy):
    """Plays its bands over and over."""

    def __init__(self, *bands):
        self.bands = bands

    def reset(self, view, seed=None):
        self.first = view.step_number

    def band(self, view):
        return self.bands[(view.step_number - self.first) % len(self.bands)]

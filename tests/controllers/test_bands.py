"""Which band a policy gives, and how good the built-in policies' bands are."""

import math
from dataclasses import dataclass

import numpy as np
import pytest

from controllers import MPC, SDP, Agent, Rule, Timer
from controllers.dynamic.band import best_band, equally_likely
from controllers.dynamic.decision import best_power
from ems_gym import Band, Battery, Grid, InputError, PeakCharge, Period, Policy, Tariff, audit, compare
from ems_gym.model.band import asked_power, band_limits, nearest_mode
from ems_gym.model.physics import applied_power, build_plant
from ems_gym.running.specs import load_policy
from tests.controllers.forecasting.test_forecasts import Yesterday
from tests.helpers import ASYMMETRIC, ASYMMETRIC_BATTERY, ScriptedBands, Steady, cli, flat_site, house, started

PLANT = build_plant(ASYMMETRIC_BATTERY, Grid(), 0.5)
WEEK = {"start": "2023-04-01", "days": 7}


@pytest.mark.parametrize("limits", [(1, 0), (math.nan, 1), ("0", 1), (0, 1, -1), (0, 1, math.nan), (None, 1)])
def test_an_impossible_band_is_refused(limits):
    with pytest.raises(InputError, match="A band's"):
        Band(*limits)


@pytest.mark.parametrize(
    ("band", "energy_kwh", "mode"),
    [
        (Band(), 3, "self-consumption"),
        (Band(), 0, "self-consumption"),
        (Band(-1.8, 1.4), 3, "self-consumption"),
        (Band(-1.6), 3, "hold"),
        (Band(max_kw=1.2), 3, "no-charge"),
        (Band(0, 0, 2), 3, "idle"),
        (Band(0.1), 3, "charge"),
        (Band(max_kw=-0.1), 3, "export"),
        (Band(-0.4), 0.2, "self-consumption"),  # the battery is empty by then
        (Band(max_kw=0), 7.5, "self-consumption"),
        (Band(0), 7.5, "hold"),
    ],
)
def test_the_nearest_mode(band, energy_kwh, mode):
    assert nearest_mode(band, PLANT, energy_kwh) == mode


@pytest.mark.parametrize(("buy", "sell"), [(0.3, 0.05), (0.1, 0.05), (0.4, 0.3), (0.22, 0.12)])
@pytest.mark.parametrize("energy_kwh", [0, 1.7, 4.4, 7.5])
def test_a_band_gives_the_best_power_at_every_net_load(buy, sell, energy_kwh):
    cost_to_go = -np.r_[0, np.linspace(0.35, 0.02, 40).cumsum()] * 7.5 / 40
    band = best_band(PLANT, energy_kwh, np.zeros(1), buy, sell, cost_to_go)
    for net_kw in np.linspace(-5, 5, 21):
        followed_kw = applied_power(PLANT, energy_kwh, net_kw, sell, asked_power(PLANT, net_kw, *band_limits(band)))
        assert followed_kw == pytest.approx(
            best_power(PLANT, energy_kwh, np.full(1, net_kw), buy, sell, cost_to_go), abs=0.03
        )


def test_where_export_pays_more_than_import_the_band_is_a_fixed_power():
    cost_to_go = -0.12 * np.linspace(0, 7.5, 41)
    assert best_band(PLANT, 4, np.full(1, 4.0), 0.07, 0.2, cost_to_go).min_kw == pytest.approx(2.6, abs=1e-5)
    assert best_band(PLANT, 4, np.full(1, -4.0), 0.07, 0.2, cost_to_go).max_kw == pytest.approx(-3.4, abs=1e-5)


def test_pv_that_would_be_curtailed_is_stored():
    cost_to_go, limited = -0.1 * np.linspace(0, 7.5, 41), build_plant(ASYMMETRIC_BATTERY, Grid(export_limit_kw=1), 0.5)
    assert best_band(PLANT, 4, np.full(1, -3.0), 0.3, 0.09, cost_to_go).max_kw == pytest.approx(0, abs=1e-5)
    assert best_band(limited, 4, np.full(1, -3.0), 0.3, 0.09, cost_to_go).max_kw == pytest.approx(1.6, abs=1e-5)


def test_equally_likely_outcomes_follow_the_probabilities():
    assert equally_likely(np.array([5.0, 1, 3]), np.array([0.25, 0.75, 0])).tolist() == [1] * 12 + [5] * 4


def test_the_rule_and_the_timer():
    settings = {"control": "band", "tariff": Tariff(0.3, 0.05, periods=[Period(0.1, "00:00-01:00")]), **WEEK}
    env = started(house(), battery=Battery(capacity_kwh=5), **settings)
    assert (Rule().band(env.view), Timer().band(env.view)) == (Band(), Band(min_kw=7.2))
    env.step(Timer().act(env.view))
    assert Timer().band(env.view) == Band()


PLANNERS = ["sdp", "mpc:replan_hours=3", "pha:reduced=2", "vppha:reduced=3,replan_hours=6"]


@pytest.mark.parametrize(
    ("tariff", "lead"),
    [
        (Tariff(0.3, 0.08), -0.005),
        (ASYMMETRIC["tariff"], 0.1),
        (Tariff(0.27, 0.15, periods=[Period(0.07, "00:00-05:00")]), 0.3),
    ],
)
def test_planned_bands_beat_self_consumption_and_match_it_at_a_flat_price(tariff, lead):
    policies = {spec: load_policy(spec) for spec in ["rule", *PLANNERS]} | {"own": SDP(forecaster=Yesterday())}
    settings = ASYMMETRIC | {"tariff": tariff, "control": "band", "battery": Battery(5, 2.5, 3, 0.95, 0.93)}
    scores = compare(house("10min"), policies, **settings, **WEEK).table["score"]
    assert (scores.drop("rule") > scores["rule"] + lead).all(), scores


@pytest.mark.parametrize("spec", PLANNERS)
def test_a_band_holds_a_cap_against_a_load_that_it_has_not_seen(spec):
    load_kw = np.full((20, 144), 0.5)
    load_kw[np.arange(20), np.random.default_rng(0).integers(2, 48, 20) * 3] = 3.4  # once a day, for ten minutes
    site, tariff = flat_site(load=load_kw.ravel(), days=20), Tariff(peaks=[PeakCharge(30, minutes=30)])
    settings = {"battery": Battery(2, 2, 4, 0.95, 0.93), "tariff": tariff, "start": "2024-01-22", "control": "band"}
    result = compare(site, {"p": load_policy(spec)}, **settings)
    assert result.summary()["no_battery"]["peaks"][0]["peak_kw"] == pytest.approx(4.4 / 3)
    assert result.table.loc["p", "peaks"][0]["peak_kw"] < 0.8


def test_sdps_band_is_close_to_seeing_each_reading():
    def score(**settings):
        return compare(house("10min"), {"sdp": SDP()}, **ASYMMETRIC | settings, **WEEK).table.loc["sdp", "score"]

    assert score(control="band") > score(step="10min", information="hazard-decision") - 0.03


class Halved(SDP):
    def power(self, view):
        return super().power(view) / 2


class HalvedMPC(MPC):
    def power(self, view):
        return super().power(view) / 2


@dataclass
class WithDeadBand(Policy):
    band: float
    power_kw: float

    def power(self, view):
        return self.power_kw if view.time.hour > self.band else -self.power_kw


class WithHelper(Steady):
    def band(self, low, high):
        return high - low


class RuleWithAttribute(Rule):
    def __init__(self):
        self.band = "wide"


class OwnAct(Steady):
    def act(self, view):
        return np.array([0.1 * math.sin(view.step_number)])


@pytest.mark.parametrize(
    "policy",
    [
        Steady(0.2),
        Halved(),
        HalvedMPC(),
        WithDeadBand(9, 0.4),
        WithHelper(0.3),
        RuleWithAttribute(),
        OwnAct(),
        Agent(lambda seen: seen[1]),
    ],
    ids=lambda policy: type(policy).__name__,
)
def test_a_policy_without_its_own_band_holds_its_power(policy):
    power, band = (
        compare(house(), {"p": policy}, start="2023-04-01", days=2, control=kind) for kind in ("power", "band")
    )
    np.testing.assert_allclose(band.trace("p")["power_kw"], power.trace("p")["power_kw"], atol=1e-9)


def test_a_policy_needs_a_method_for_the_control_in_use():
    class Neither(Policy):
        band = 0.5

    class NoBand(Policy):
        def band(self, view):
            return -1, 1

    with pytest.raises(TypeError, match="abstract"):
        Neither()
    with pytest.raises(InputError, match="--control band"):
        compare(house(), {"p": ScriptedBands(Band())}, days=1)
    with pytest.raises(InputError, match="--control band"):
        audit(house(), ScriptedBands(Band()), days=1)
    assert (
        "must return an ems_gym.Band" in compare(house(), {"p": NoBand()}, days=1, control="band").table["error"]["p"]
    )


def test_the_audit_sees_look_ahead_in_any_part_of_a_band():
    class Peeking(Policy):
        def __init__(self, site):
            self.load_kw = site.frame["load_kw"]

        def band(self, view):
            return Band(import_cap_kw=100 + self.load_kw[view.time :].iloc[2])

    settings = {"control": "band", "step": "30min", "days": 1, "cuts": 2}
    assert audit(house("10min"), lambda site: Peeking(site), **settings).verdict == "look-ahead"
    assert audit(house("10min"), SDP(), tariff=Tariff(peaks=[PeakCharge(9, minutes=60)]), **settings).passed


def test_a_toml_file_sets_the_control_and_a_flag_overrides_it(tmp_path):
    (config := tmp_path / "home.toml").write_text('control = "band"\nstep = "30min"\n[battery]\ncapacity_kwh = 5')
    words = ["compare", "--config", config, "-c", "rule", "--days", 1]
    assert "30 min steps, 5 kWh, band control" in " ".join(cli(*words).out.split())
    assert "decision-hazard" in cli(*words, "--control", "power").out
    config.write_text('control = "bend"')
    assert (cli(*words).status, "band" in cli(*words).err) == (2, True)

import contextlib
import json

import numpy as np
import pandas as pd
import pytest

from controllers import MPC, SDP, Agent, Rule
from ems_gym import Battery, Grid, InputError, Notice, PeakCharge, Period, Tariff, decide
from ems_gym.running.specs import load_policy
from tests.controllers.forecasting.test_forecasts import Yesterday
from tests.helpers import (
    ASYMMETRIC,
    ASYMMETRIC_BATTERY,
    STEP,
    STEP_HOURS,
    Steady,
    cli,
    flat_site,
    house,
    known_table,
    play,
    started,
)

pytestmark = pytest.mark.filterwarnings("ignore:This is a replay")
POWERS = ["load_kw", "pv_kw"]
PEAKS = Tariff(periods=[Period(0.1, "00:00-06:00")], peaks=[PeakCharge(10), PeakCharge(3, top_days=3)])
SETTINGS = [
    ({}, 0),
    ({"prices": "day-ahead", "information": "hazard-decision"}, 11),
    ({"prices": "day-ahead", "step": "1h"}, 7),
    ({"tariff": PEAKS, "step": "2h"}, 20),
    (ASYMMETRIC, 35),
]


def live(at="2023-03-26 18:00", until="2023-03-26", step="1h"):
    frame = house(step).frame[:until]
    frame.loc[at:, POWERS] = np.nan
    return frame


def policy_of(spec):
    if spec == "agent":
        return Agent(lambda observation: np.sin(observation.sum()), observation_version=2)
    return SDP(forecaster=Yesterday()) if spec == "forecaster" else load_policy(spec)


@pytest.mark.parametrize(
    "spec", ["rule", "timer", "mpc", "pha:reduced=2", "vppha:reduced=2,feedback=true", "sdp", "agent", "forecaster"]
)
@pytest.mark.parametrize(("settings", "steps"), SETTINGS)
def test_it_is_reset_then_power_on_the_environments_view(spec, settings, steps):
    env = started(house("30min"), start="2023-03-01", days=40, **settings)
    play(env, [0.02] * (round(24 * 24 / env.view.step_hours) + steps))
    view, policy = env.view, policy_of(spec)
    unmeasured = view.time + pd.Timedelta(hours=view.step_hours * (view.information == "hazard-decision"))
    peaks_kw = view.daily_peaks_kw if "tariff" in settings else None
    decision = decide(
        policy_of(spec), live(unmeasured, None, "30min"), view.energy_kwh, 3, peaks_kw=peaks_kw, **settings
    )
    policy.reset(view, 3)
    assert (decision.time, decision.power_kw) == (view.time, policy.power(view))


def test_prices_may_end_at_midnight_and_a_plan_keeps_its_books():
    view = started(house(), start="2023-03-25", prices="day-ahead").view
    decision = decide(MPC(), known_table(view), 6.5)
    assert decision.power_kw == decide(MPC(), live(view.time, None), 6.5, prices="day-ahead").power_kw
    assert (len(decision.plan), decision.plan.index[0], decision.plan["power_kw"].iloc[0]) == (
        24,
        view.time,
        decision.power_kw,
    )
    np.testing.assert_allclose(decision.plan["energy_kwh"], 6.5 + decision.plan["power_kw"].cumsum(), atol=1e-6)
    last = decide(SDP(), live("2023-03-26 23:00")[:-1], 6.5, information="hazard-decision")
    assert (last.time.hour, last.plan) == (22, None)


def test_a_step_that_is_partly_measured_is_the_one_to_decide():
    half, whole = (decide(Rule(), live(f"2023-03-26 18:{at}", step="30min"), 4, step="1h") for at in ("30", "00"))
    assert (half.time, half.power_kw) == (whole.time, whole.power_kw)
    frame, present = (
        live("2023-03-26 18:30", step="30min"),
        {"information": "hazard-decision", "now": "2023-03-26 18:31"},
    )
    assert (
        decide(Rule(), frame, 4, step="1h", **present).power_kw
        == decide(Rule(), frame[:-11], 4, information="hazard-decision").power_kw
    )


@pytest.mark.parametrize(
    ("frame", "given", "said"),
    [
        (live()[:-2], {}, "before midnight"),
        (live(), {"information": "hazard-decision", "now": "2023-03-26 18:30"}, "has ended"),
        (live().assign(load_kw=lambda rows: rows["load_kw"].mask(rows.index == rows.index[-7], 1500)), {}, "1500 kW"),
    ],
)
def test_what_is_doubtful_is_said(frame, given, said):
    with pytest.warns(Notice, match=said):
        decide(Rule(), frame, 4, **given)


def test_the_clipped_power_keeps_to_the_stored_energy_and_the_reserve():
    assert decide(Steady(-5), live(), 3, battery=Battery(reserve_kwh=1)).clipped_kw == -2
    with pytest.warns(Notice, match="below the reserve"):
        assert decide(Steady(-5), live(), 0.5, battery=Battery(reserve_kwh=1)).clipped_kw == 0


class Peaks(Steady):
    def power(self, view):
        self.seen = view.peaks_kw, view.buy_price[0]
        return 0.0


@pytest.mark.parametrize(("day", "mean_of_three_kw"), [("2023-04-02", 4 / 3), ("2023-04-09", 2)])
def test_the_months_peaks_reach_the_view(day, mean_of_three_kw):
    policy, frame = Peaks(), live(f"{day} 18:00", day)
    decide(policy, frame, 4, peaks_kw=[5, 2], tariff=PEAKS)
    assert policy.seen[0] == pytest.approx((5, mean_of_three_kw))
    with pytest.warns(Notice, match="taken to be 0"):
        decide(policy, frame, 4, tariff=PEAKS)


def test_a_tariff_that_sets_every_price_needs_none_in_the_table():
    decide(policy := Peaks(), live()[POWERS], 4, tariff=Tariff(0.3, 0.1))
    assert policy.seen[1] == 0.3


def blank(names, first, last=None):
    frame = live()
    frame.loc[f"2023-03-26 {first}" : last and f"2023-03-26 {last}", names] = np.nan
    return frame


@pytest.mark.parametrize(
    ("frame", "given", "said"),
    [
        (live(), {"now": "2023-03-26 20:00"}, "stale"),
        (live(), {"now": "now"}, "stale"),
        (live(), {"now": "2023-03-26T15:58Z"}, "into the future"),
        (live(), {"now": "soon"}, "now must be"),
        (blank("pv_kw", "15:00"), {}, "pv_kw are stale"),
        (live().drop(live().index[-9:-6]), {}, "stale"),
        (blank("sell_price", "20:00"), {}, "A price is missing: sell_price"),
        (blank("buy_price", "18:00", "18:00"), {}, "A price is missing: buy_price"),
        (blank(["buy_price", "sell_price"], "18:00"), {}, "no price for the step"),
        (live().assign(pv_kw=np.nan), {}, "Without panels"),
        (live().tz_localize(None), {}, "zone-aware"),
        *((live(), {"energy_kwh": kwh}, "energy_kwh") for kwh in (-0.3, 13.3, np.nan)),
        (flat_site(days=150, step="6h").frame, {"step": "1s"}, "the table is past the limit"),
        (live(), {"peaks_kw": 3}, "no peak charge"),
        (live(), {"peaks_kw": [[1, 2], 3], "tariff": PEAKS}, "26 of them"),
    ],
)
def test_what_cannot_be_decided_is_refused(frame, given, said):
    with pytest.raises(InputError, match=said):
        decide(Rule(), frame, **{"energy_kwh": 4} | given)


def test_a_table_that_reaches_to_the_present_is_held_against_the_clock():
    frame, hour = live(), pd.Timestamp.now("UTC").floor("h")
    with pytest.warns(Notice, match="replay"):
        decide(Rule(), frame, 4)
    with pytest.raises(InputError, match="stale"):
        decide(Rule(), frame.set_axis(pd.date_range(end=hour + pd.Timedelta(hours=2), periods=len(frame), freq="h")), 4)
    frame.loc["2023-03-26 09:00":"2023-03-26 17:00", "load_kw"] = 0.4
    with pytest.warns(Notice, match="stuck"):
        decide(Rule(), frame, 4)


def test_the_command(tmp_path):
    live().to_csv(file := tmp_path / "live.csv", sep=";", decimal=",")
    (tariff := tmp_path / "t.toml").write_text("[[tariff.peaks]]\nper_kw = 10")
    printed = json.loads(
        cli("decide", file, "--energy-kwh", 4, "-c", "mpc", "--tariff", tariff, "--peak-kw", 1.5, "--json").out
    )
    expected = decide(MPC(), live(), 4, peaks_kw=1.5, tariff=Tariff.read(tariff))
    assert printed == expected.summary()
    assert (printed["time"], len(printed["plan"])) == ("2023-03-26T18:00:00+02:00", 24)
    assert "18:00, for 60 min: idle" in cli("decide", file, "--energy-kwh", 5, "-c", "rule", "--capacity", 5).out
    result = cli("decide", file, "--energy-kwh", 4, "--now", "now")
    assert (result.status, result.out, "stale" in result.err) == (2, "", True)


@pytest.mark.parametrize(
    ("request_kw", "energy_kwh", "grid", "clipped_kw"),
    [
        (-9, 8, Grid(), -3.4),
        (9, 2, Grid(), 2.6),
        (-9, 2, Grid(), -(2 - 1.5) / STEP_HOURS),
        (9, 8.2, Grid(), (9 - 8.2) / STEP_HOURS),
        (9, 2, Grid(import_limit_kw=2.1), (2.1 - 1.3 + 0.4) * 0.8),
        (-9, 8, Grid(export_limit_kw=0.6), -(0.6 + 1.3 - 0.4) / 0.95),
    ],
)
def test_the_clipped_power_of_a_lossy_battery_by_hand(request_kw, energy_kwh, grid, clipped_kw):
    frame = flat_site(load=1.3, pv=0.4, step=STEP).frame
    frame.loc["2024-01-09 12:00":, POWERS] = np.nan
    decision = decide(Steady(request_kw), frame, energy_kwh, grid=grid, **ASYMMETRIC)
    assert (decision.power_kw, decision.clipped_kw, decision.step_hours) == pytest.approx((request_kw, clipped_kw, 0.5))


def test_curtailment_follows_the_sell_price_and_not_the_buy_price():
    frame = flat_site(load=1.3, buy=0.2, sell=-0.1, step=STEP).frame
    frame.loc["2024-01-09 12:00":, POWERS] = np.nan
    decision = decide(Steady(-9), frame, 8, grid=Grid(curtail=True), battery=ASYMMETRIC_BATTERY)
    assert decision.clipped_kw == pytest.approx(-1.3 / 0.95)


def test_a_plan_at_half_hourly_steps_keeps_its_energy_balance_and_the_reserve():
    plan = decide(MPC(), live(step=STEP, until=None), 4.1, **ASYMMETRIC).plan
    np.testing.assert_allclose(plan["energy_kwh"], 4.1 + STEP_HOURS * plan["power_kw"].cumsum(), atol=1e-6)
    assert (len(plan), plan.index[1] - plan.index[0]) == (48, pd.Timedelta(STEP))
    assert plan["energy_kwh"].min() == pytest.approx(1.5)


@pytest.mark.parametrize(
    ("now", "error"), [("17:58:50", "future"), ("17:59:10", None), ("18:29", None), ("19:00", "stale")]
)
def test_a_decision_holds_for_one_step_and_allows_a_clock_that_is_a_minute_slow(now, error):
    with pytest.raises(InputError, match=error) if error else contextlib.nullcontext():
        assert decide(Steady(1), live(step=STEP), 4, now=f"2023-03-26 {now}").power_kw == 1


def test_a_tariff_is_applied_to_coarse_readings_at_a_finer_step():
    decide(policy := Peaks(), live("2023-03-26 17:00"), 4, **ASYMMETRIC)
    assert policy.seen[1] == 0.43

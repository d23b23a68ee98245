"""Harmless faults in a live table are repaired and listed. Doubtful input forces nothing."""

import json
import math
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

from controllers import MPC, SDP, Rule
from ems_gym import Band, Battery, Grid, InputError, Notice, PeakCharge, Policy, Site, Tariff, decide
from tests.helpers import ASYMMETRIC, ASYMMETRIC_BATTERY, ScriptedBands, Steady, cli, house, started

pytestmark = pytest.mark.filterwarnings("ignore::ems_gym.Notice")
POWERS, PRICES = ["load_kw", "pv_kw"], ["buy_price", "sell_price"]
NOW = pd.Timestamp("2023-04-05 14:00", tz="Europe/Paris")
TEN, HOUR, DAY = pd.Timedelta("10min"), pd.Timedelta("1h"), pd.Timedelta("1D")
OLD = NOW - 9 * DAY


def live(now=NOW):
    frame = house("10min").frame[: now + DAY]
    frame.loc[now:, POWERS] = np.nan
    return frame


def changed(names, first, last, value, now=NOW):
    frame = live(now).astype(object if isinstance(value, str) else float)
    frame.loc[first:last, names] = value(frame.loc[first:last, names]) if callable(value) else value
    return frame


class Watching(Policy):
    """Forces a charge, and keeps what it saw."""

    def power(self, view):
        self.view = view
        return 2.0


def seen(frame, energy_kwh=4, **settings):
    decision = decide(policy := Watching(), frame, energy_kwh, **{"now": NOW + TEN / 10, "control": "band"} | settings)
    return decision, getattr(policy, "view", None)


def hourly_until(frame, end):
    return pd.concat([frame[: end - TEN].resample("h").mean(), frame[end:]])


CLEAN = live()
LOAD = CLEAN["load_kw"]
JITTER = {time: time + pd.Timedelta(seconds=row * 67 % 200) for row, time in enumerate(LOAD.dropna().index)}


@pytest.mark.parametrize(
    ("frame", "said", "time", "load_kw"),
    [
        (CLEAN.drop(OLD), "Filled 1 row, in short gaps", OLD, LOAD[OLD - TEN]),
        (changed(POWERS + PRICES, OLD, OLD, np.nan), "Filled 1 row, in short gaps", OLD, LOAD[OLD - TEN]),
        (changed("load_kw", OLD, OLD, "unavailable"), "text or an infinite value", OLD, LOAD[OLD - TEN]),
        (CLEAN.drop(CLEAN[OLD : OLD + 2 * DAY].index), "Filled 289 rows, in longer gaps", OLD + DAY, LOAD[OLD - DAY]),
        (pd.concat([CLEAN, CLEAN.loc[[OLD]]]), "Merged 1 row", OLD, LOAD[OLD]),
        (pd.concat([CLEAN, CLEAN.loc[[OLD]].assign(load_kw=0.77)]), "later values count", OLD, 0.77),
        (hourly_until(CLEAN, OLD), "coarser history", OLD - TEN, LOAD[OLD - HOUR : OLD - TEN].mean()),
        (CLEAN.rename({NOW - TEN: NOW - TEN / 2}), "Moved 1 row", NOW - TEN, LOAD[NOW - TEN]),
        (CLEAN.rename({OLD: OLD - pd.Timedelta("3s")}), "Moved 1 row", OLD, LOAD[OLD]),
        (changed(POWERS, NOW - TEN, None, np.nan), "Filled 1 row", NOW - TEN, LOAD[NOW - 2 * TEN]),
        (CLEAN.drop(NOW - TEN), "Filled 1 row", NOW - TEN, LOAD[NOW - 2 * TEN]),
        (changed("pv_kw", NOW - TEN, None, np.nan), "Filled 1 row", NOW - TEN, LOAD[NOW - TEN]),
        (changed("load_kw", OLD, OLD, 700.0), "implausibly large", OLD, LOAD[OLD - TEN]),
        (CLEAN.rename({CLEAN.index[0]: CLEAN.index[0] - 9000 * DAY}), "gap of over 30 days", OLD, LOAD[OLD]),
        (CLEAN.rename({OLD: OLD + 400 * DAY}), "days after the other readings", OLD, LOAD[OLD - TEN]),
        (CLEAN.rename(JITTER), "Moved", OLD, LOAD[OLD]),
        (CLEAN.rename({time: time + TEN / 3 for time in LOAD.dropna().index}), "Moved", NOW - TEN, LOAD[NOW - TEN]),
        (
            changed("buy_price", NOW + DAY, NOW + DAY, np.nan)
            .reindex(house("10min").frame[: NOW + DAY + HOUR].index)
            .fillna(house("10min").frame.loc[NOW + DAY + TEN :, PRICES]),
            "Left out the prices",
            OLD,
            LOAD[OLD],
        ),
        (CLEAN.rename({OLD: pd.NaT}), "without a time", OLD, LOAD[OLD - TEN]),
        (pd.concat([CLEAN[:NOW], CLEAN[NOW + HOUR :: 6]]), "each price through its 60 min", OLD, LOAD[OLD]),
    ],
)
@pytest.mark.parametrize("control", ["band", "power"])
def test_a_harmless_fault_is_repaired_and_listed(frame, said, time, load_kw, control):
    decision, view = seen(frame, control=control)
    assert (decision.time, decision.fallback, decision.clipped_kw) == (NOW, None, 2)
    assert any(said in note for note in decision.notes), decision.notes
    assert view.load_kw[(time - NOW) // TEN] == pytest.approx(load_kw)
    assert view.buy_price[0] == CLEAN.loc[NOW, "buy_price"]


def test_a_clean_table_needs_no_repair_in_any_order():
    decision, view = seen(CLEAN[::-1])
    assert (decision.notes, decision.fallback, decision.valid_until) == ((), None, NOW + TEN)
    np.testing.assert_array_equal(view.load_kw, LOAD.dropna())


def test_pv_that_is_missing_at_night_is_zero():
    night = NOW - 11 * HOUR
    frame = live(night).assign(pv_kw=lambda rows: rows["pv_kw"].where(rows["pv_kw"] > 0))
    decision, view = seen(frame, now=night)
    assert (decision.fallback, view.pv_kw[-20:].tolist()) == (None, [0] * 20)


@pytest.mark.parametrize(("given_kwh", "used_kwh"), [(10.01, 10), (-0.05, 0)])
def test_a_stored_energy_just_past_a_limit_is_clipped(given_kwh, used_kwh):
    decision, view = seen(CLEAN, given_kwh, battery=Battery(10))
    assert (view.energy_kwh, len(decision.notes), decision.fallback) == (used_kwh, 1, None)


DOUBTFUL = [
    (changed("load_kw", NOW - TEN, None, lambda kw: 1000 * kw), "in W instead of kW"),
    (changed("pv_kw", NOW - TEN, None, lambda kw: 1000 * kw), "in W instead of kW"),
    (changed(POWERS, NOW - 5 * DAY, None, lambda kw: 1000 * kw), "in W instead of kW"),
    (changed("load_kw", NOW - 3 * HOUR, NOW - TEN, 0.0), "load_kw has been 0 for 3.0 hours"),
    (changed(POWERS, NOW - 9 * DAY, NOW - TEN, 0.0), "load_kw has been 0 for 216.0 hours"),
    (changed("load_kw", NOW - 7 * HOUR, NOW - TEN, 0.4), "load_kw has been 0.4 for 7.0 hours"),
    (changed("pv_kw", NOW - 4 * HOUR, NOW - TEN, 0.0), "pv_kw has been 0"),
    (changed("buy_price", NOW, None, 0.0), "buy_price is 0 for 24.2 hours"),
    (
        changed("buy_price", NOW - 2 * DAY, None, 0.0),
        "buy_price is 0 for 24.2 hours",
    ),  # the feed has been down for days
    (changed("buy_price", NOW, NOW + 20 * HOUR, 0.0), "buy_price is 0 for 20.2 hours"),
    (changed("buy_price", NOW, None, 0.0)[: NOW + 3 * HOUR], "buy_price is 0 for 3.2 hours"),
    (CLEAN.assign(buy_price=np.where(CLEAN.index < NOW, np.nan, 0.0)), "buy_price is 0"),
    (changed("buy_price", NOW, NOW, -9999.0), "buy_price of -9999"),
    (changed("sell_price", NOW, None, 8.0), "sell_price is over 50 times"),
    (changed(POWERS, NOW - 25 * DAY, None, lambda kw: 1000 * kw), "in W instead of kW"),
    (changed("load_kw", NOW - HOUR, NOW - TEN, -2.0), "never negative"),
    (changed("buy_price", NOW + 10 * HOUR, None, 0.0), "0 for 14.2 hours"),
    (changed("buy_price", NOW, None, lambda price: 100 * price), "another unit"),
]
UNUSABLE = [
    (changed(POWERS, NOW - 2 * TEN, None, np.nan), {}, "stale"),
    (CLEAN, {"now": NOW + 5 * DAY}, "stale"),
    (CLEAN, {"now": NOW - 2 * HOUR}, "into the future"),
    (changed(PRICES, NOW, NOW, np.nan), {}, "price is missing"),
    (CLEAN[: NOW - TEN], {}, "no price for the step"),
    (CLEAN, {"energy_kwh": 55}, "Give it in kWh"),
    (CLEAN, {"energy_kwh": math.nan}, "energy_kwh"),
]


@pytest.mark.parametrize(("frame", "given", "said"), [*((frame, {}, said) for frame, said in DOUBTFUL), *UNUSABLE])
def test_the_band_falls_back_to_self_consumption(frame, given, said):
    decision, view = seen(frame, **given)
    assert (decision.band, decision.mode, decision.time, view) == (
        Band(),
        "self-consumption",
        given.get("now", NOW),
        None,
    )
    assert said in decision.fallback
    assert decision.fallback.endswith(decision.notes[-1])


@pytest.mark.parametrize(("frame", "said"), DOUBTFUL)
def test_a_fixed_power_warns_and_idles_on_doubtful_input(frame, said):
    with pytest.warns(Notice, match=said):
        decision, _ = seen(frame, control="power")
    assert (decision.power_kw, decision.clipped_kw, said in decision.fallback) == (2, 0, True)


@pytest.mark.parametrize(("frame", "given", "said"), UNUSABLE)
def test_a_fixed_power_refuses_unusable_input(frame, given, said):
    with pytest.raises(InputError, match=said):
        seen(frame, control="power", **given)


def as_import_and_export(frame):
    net_kw = frame["load_kw"] - frame["pv_kw"]
    return frame.assign(load_kw=net_kw.clip(lower=0), pv_kw=(-net_kw).clip(lower=0))


@pytest.mark.parametrize(
    ("frame", "settings"),
    [
        (as_import_and_export(CLEAN.assign(pv_kw=20 * CLEAN["pv_kw"].clip(upper=1))), {}),
        (
            CLEAN.assign(load_kw=LOAD * ~LOAD.index.hour.isin(range(9, 17)), pv_kw=0 * LOAD),
            {},
        ),  # switched off every day
        (as_import_and_export(CLEAN.assign(pv_kw=CLEAN["pv_kw"] + 9 * (CLEAN.index > NOW - 15 * HOUR))), {}),
        (changed("load_kw", NOW - TEN, NOW - TEN, 22.0), {}),  # a car
        (CLEAN.assign(load_kw=300 * LOAD), {}),  # a business
        (CLEAN.assign(buy_price=0.0), {}),
        (changed("buy_price", NOW, NOW + 5 * HOUR, 0.0), {}),
        (changed("buy_price", NOW, None, 0.0), {"tariff": Tariff(buy=0.3)}),
        (CLEAN.assign(buy_price=np.nan), {"tariff": Tariff(buy=0.3)}),
        (CLEAN.assign(sell_price=np.nan), {"tariff": Tariff(sell=0.05)}),
        (CLEAN.assign(buy_price=0.3 * (CLEAN.index.hour < 14))[: NOW + 3 * HOUR], {}),  # free at this time every day
    ],
)
def test_what_is_normal_for_a_site_raises_no_alarm(frame, settings):
    assert seen(frame, **settings)[0].notes == ()


@pytest.mark.parametrize(
    ("asked", "battery", "grid", "sent", "mode"),
    [
        (Band(-3, -2), {"battery_export": False}, Grid(), Band(-3, 0), "no-charge"),
        (Band(-3, -2), {}, Grid(export_limit_kw=0), Band(-3, 0), "no-charge"),
        (Band(2, 2), {"grid_charging": False}, Grid(), Band(0, 2), "hold"),
        (Band(2), {}, Grid(import_limit_kw=3), Band(2, import_cap_kw=3), "charge"),
        (Band(-3, -2, 5), {}, Grid(import_limit_kw=3), Band(-3, -2, 5), "export"),
    ],
)
def test_the_band_keeps_the_switches_at_any_load(asked, battery, grid, sent, mode):
    battery = replace(ASYMMETRIC_BATTERY, **battery)
    decision = decide(ScriptedBands(asked), CLEAN, 5, control="band", battery=battery, grid=grid)
    assert (decision.band, decision.mode) == (sent, mode)


@pytest.mark.parametrize("policy", [SDP(), MPC()])
def test_the_band_is_the_one_that_the_environment_would_get(policy):
    view = started(house("10min"), start="2023-04-05", control="band", **ASYMMETRIC).view
    policy.reset(view, 3)
    assert decide(policy, live(view.time), view.energy_kwh, 3, control="band", **ASYMMETRIC).band == policy.band(view)


@pytest.mark.parametrize("energy_kwh", [0, 13])
def test_an_empty_or_full_battery_at_a_flat_price_stays_in_self_consumption(energy_kwh):
    assert decide(SDP(), CLEAN, energy_kwh, control="band", tariff=Tariff(0.3, 0.05)).band == Band()


def test_the_seed_time_changes_with_the_step_and_repeats_within_it():
    class Seeded(Steady):
        def reset(self, view, seed=None):
            self.power_kw = seed

    first, again, later = (
        decide(Seeded(), live(step), 4, "time", now=step + late).power_kw
        for step, late in [(NOW, 0 * TEN), (NOW, TEN / 2), (NOW + TEN, 0 * TEN)]
    )
    assert first == again != later
    with pytest.raises(InputError, match='or "time"'):
        decide(Rule(), CLEAN, 4, "random")


@pytest.mark.parametrize(("hours", "given_kw", "used_kw"), [(0, 4, 0), (6, 4, 4), (6, 40, None), (30, 4, 4)])
def test_a_peak_at_the_start_of_a_month(hours, given_kw, used_kw):
    first = pd.Timestamp("2023-04-01", tz="Europe/Paris")
    now, tariff = first + hours * HOUR, Tariff(peaks=[PeakCharge(9, top_days=3)])
    with pytest.warns(Notice, match="last month's peak" if hours < 24 else "replay"):
        _, view = seen(live(now), now=None, tariff=tariff, peaks_kw=given_kw)
    used_kw = (LOAD - CLEAN["pv_kw"])[first : now - TEN].max() if used_kw is None else used_kw
    assert view.daily_peaks_kw.tolist() == [[used_kw] * (1 + hours // 24)]


def test_an_overridden_act_decides():
    class OwnAct(Steady):
        def act(self, view):
            return [-0.5] if view.control == "power" else [0, 1, 0]

    assert decide(OwnAct(), CLEAN, 4).power_kw == -4
    assert decide(OwnAct(), CLEAN, 4, control="band").band == Band(0, import_cap_kw=8)


@pytest.mark.parametrize("control", ["power", "band"])
def test_an_infinite_request_is_full_power(control):
    summary = decide(Steady(-math.inf), CLEAN, 4, control=control).summary()
    assert json.loads(json.dumps(summary, allow_nan=False))["clipped_kw"] == summary["power_kw"] == -8


@pytest.mark.parametrize("offset", ["+02:00", "+01:00"])
@pytest.mark.parametrize("naive_file", [False, True])
def test_both_passes_of_a_repeated_hour_are_decided(offset, naive_file, tmp_path):
    now = pd.Timestamp(f"2023-10-29 02:30{offset}")
    frame = Site.demo().frame["2023-10-20":"2023-10-29"]
    frame.loc[frame.index >= now, POWERS] = np.nan
    (frame.tz_localize(None) if naive_file else frame).to_csv(file := tmp_path / "live.csv")
    words = ["--energy-kwh", 4, "-c", "mpc", "--control", "band", "--step", "30min", "--tz", "Europe/Paris", "--json"]
    printed = json.loads(cli("decide", file, *words, "--now", "2023-10-29 02:31").out)
    assert (printed["time"], printed["fallback"]) == (now.isoformat(), None)
    assert pd.Timestamp(printed["valid_until"]) == now + HOUR / 2


def test_the_command_prints_a_band_and_a_fallback(tmp_path):
    pd.concat([CLEAN.drop(OLD), CLEAN[-3:]]).to_csv(file := tmp_path / "live.csv")
    words = ["decide", file, "-c", "rule", "--control", "band", "--seed", "time", "--energy-kwh"]
    printed = json.loads(cli(*words, 4, "--json").out)
    assert (printed["band"], len(printed["notes"])) == ({"min_kw": -8, "max_kw": 7.2, "import_cap_kw": None}, 2)
    assert "self-consumption. Keep the battery's power from -8 to 7.2 kW." in cli(*words, 4).out
    result = cli(*words, 55)
    assert (result.status, "self-consumption. This is a fallback: The stored energy" in result.out) == (0, True)


@pytest.mark.parametrize(
    "damage",
    [
        lambda line: line[:13],
        lambda line: line[:30] + line,
        lambda line: line[:26] + "inf,0,0.2,0",
        lambda line: "1970" + line[4:],
        lambda line: line[:19] + line[25:],
    ],
)
def test_a_damaged_line_of_a_file_is_left_out(damage, tmp_path):
    lines = CLEAN.to_csv().splitlines()
    lines[500] = damage(lines[500])
    (file := tmp_path / "live.csv").write_text("\n".join(lines))
    decision, view = seen(file)
    assert (decision.fallback, decision.notes[0]) == (
        None,
        "Left out line 501 of the file, which is damaged (1 in all).",
    )
    assert view.load_kw[498] == view.load_kw[499] == LOAD.iloc[498]


def test_a_reading_that_was_sampled_as_the_step_began_is_left_out():
    decision, view = seen(live(NOW + TEN), now=NOW + pd.Timedelta("5s"))
    assert (decision.time, decision.fallback, view.load_kw[-1]) == (NOW, None, LOAD[NOW - TEN])


def test_a_peak_in_watts_falls_back():
    assert "W instead of kW" in seen(CLEAN, tariff=Tariff(peaks=[PeakCharge(9)]), peaks_kw=4000)[0].fallback


def test_a_tariffs_hours_on_a_table_in_utc_cause_a_warning():
    with pytest.warns(Notice, match="The table is in UTC"):
        seen(CLEAN.tz_convert("UTC"), **ASYMMETRIC)

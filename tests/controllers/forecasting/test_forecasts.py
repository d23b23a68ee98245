from collections import Counter

import numpy as np
import pandas as pd
import pytest

from controllers import MPC, PHA, SDP, VPPHA, Forecaster, IssuedForecasts, Rule
from controllers.forecasting.forecasts import EpisodeForecasts, _plausibility_warnings
from controllers.forecasting.markov.path_chain import PathChain
from controllers.forecasting.past_errors import StepAheadErrors
from controllers.forecasting.scenarios import ScenarioModel
from ems_gym import InputError, Notice, audit, compare
from ems_gym.policy import notes_of
from tests.helpers import cli, flat_site, house, measured, needs_data, play, started

DAYS = {"start": "2023-04-01", "days": 4}


class Yesterday(Forecaster):
    def predict(self, view, steps):
        rows = len(view.past_buy_price) - round(24 / view.step_hours) + np.arange(steps)
        return view.load_kw[rows], view.pv_kw[rows]


class Truth(Forecaster):
    def __init__(self, site):
        self.powers = site.frame[["load_kw", "pv_kw"]].to_numpy().T

    def predict(self, view, steps):
        return self.powers.take(len(view.past_buy_price) + np.arange(steps), axis=1, mode="clip")


class Says(Forecaster):
    def __init__(self, answer):
        self.answer = answer

    def predict(self, view, steps):
        return self.answer(view, steps)


def policies(forecaster):
    few = {"reduced": 3, "forecaster": forecaster}
    return {
        "mpc": MPC(forecaster=forecaster),
        "pha": PHA(**few),
        "vppha": VPPHA(**few, feedback=True),
        "sdp": SDP(forecaster=forecaster),
    }


@pytest.mark.parametrize("information", ["decision-hazard", "hazard-decision"])
def test_the_truth_brings_every_planner_near_foresight_and_yesterday_does_not(information):
    truth, yesterday = (
        compare(house(), policies(one), information=information, **DAYS).table for one in (Truth(house()), Yesterday())
    )
    assert truth["score"].drop("pha").min() > 0.95
    assert (truth["score"] > yesterday["score"]).all()
    assert [*truth["notes"], *yesterday["notes"]] == [[]] * 8


@needs_data
def test_with_the_truth_mpc_and_sdp_score_095_on_aargau():
    given = {name: policies(Truth(measured("aargau")))[name] for name in ("mpc", "sdp")}
    assert compare(measured("aargau"), given, start="2019-09-15", days=14).table["score"].min() > 0.95


def test_our_model_gives_the_same_when_it_is_given_as_anyones():
    given = {"mpc": MPC(forecaster=ScenarioModel(count=1)), "vppha": policies(ScenarioModel())["vppha"]}
    ours = compare(house(), policies(None), **DAYS).table["bill"]
    assert compare(house(), given, **DAYS).table["bill"].to_dict() == ours[list(given)].to_dict()


@pytest.mark.filterwarnings("ignore::ems_gym.Notice")
def test_with_no_forecast_a_policy_is_as_without_a_forecaster_and_says_how_often():
    ours, empty = (compare(house(), policies(one), **DAYS).table for one in (None, Says(lambda view, steps: None)))
    assert empty["bill"].tolist() == pytest.approx(ours["bill"].tolist())
    assert [notes[0].split(":")[0][-14:] for notes in empty["notes"]] == [
        "96 of 96 plans",
        "n 4 of 4 plans",
        "n 4 of 4 plans",
        "16 of 16 plans",
    ]


@pytest.mark.parametrize("name", ["vppha", "sdp"])
def test_past_errors_do_not_look_ahead(name):
    assert audit(house(), policies(Yesterday())[name], start="2023-03-25", days=2, cuts=2).passed


def test_a_single_path_gets_the_errors_of_past_days_at_the_same_time_of_day():
    hours = np.arange(12 * 24)
    env = started(flat_site(load=1 + (hours % 24 == 7) * (hours // 24), days=12, step="1h"), start="2024-01-12", days=3)
    forecasts = EpisodeForecasts(
        Says(lambda view, steps: (np.ones(steps), np.zeros((2, steps)))), env.view, 0, 9, spread=True, next_step=False
    )
    load, pv = forecasts.paths(Rule(), env.view)
    assert (load[:, 7].tolist(), np.delete(load, 7, axis=1).max(), pv.shape) == ([2, 3, 4], 1, (2, 24))
    play(env, [0] * 29)
    assert forecasts.paths(Rule(), env.view)[0][:, 2].tolist() == [2, 3, 4, 5]


@pytest.mark.parametrize(("with_paths", "asked"), [(1, {1: 1, 24: 10}), (24, {1: 72, 24: 1})])
def test_the_past_is_rehearsed_only_for_the_horizon_that_has_a_single_path(with_paths, asked):
    horizons = []

    def answer(view, steps):
        horizons.append(steps)
        return [np.ones((3 if steps == with_paths else 1, steps))] * 2

    view = started(flat_site(days=12, step="1h"), start="2024-01-19").view
    EpisodeForecasts(Says(answer), view, 0, 9, spread=True, next_step=True)
    assert Counter(horizons) == asked


def test_the_coming_steps_error_is_foreseen_where_errors_last():
    rng, errors, error = np.random.default_rng(0), StepAheadErrors(24), [0.0]
    forecast = rng.uniform(20, 30, 300)
    for step in range(300):
        errors.add(step, forecast[step])
        error.append(0.9 * error[-1] + rng.normal(0, 0.1))
    error[299] = 1.0
    outcomes = errors.outcomes(forecast[:299] + error[1:300])
    assert (outcomes.mean() - forecast[299], outcomes.std()) == pytest.approx((0.9, 0.1), abs=0.1)


def test_a_chain_through_paths_keeps_each_in_its_state():
    env = started(flat_site(load=3.9, step="1h"), start="2024-01-09")
    chain = PathChain(env.view, np.arange(5.0)[:, None] + np.arange(24) / 100)
    np.testing.assert_array_equal(chain.transitions[0], np.eye(5))
    np.testing.assert_allclose(chain.ahead(env.view, 36)[0][26, :, 0], np.arange(5) + 0.02)
    env.step([0])
    assert chain.state(env.view) == 3


def test_a_forecaster_that_needs_more_history_than_the_rehearsal_has_is_kept():
    last_week = Says(lambda view, steps: (view.load_kw[np.arange(steps) - 168], np.zeros(steps)))
    with pytest.warns(Notice, match="before the episode, with IndexError"):
        assert (
            compare(house(), {"sdp": SDP(forecaster=last_week)}, start="2023-03-12", days=1)
            .table["score"]
            .notna()
            .all()
        )


@pytest.mark.parametrize(
    ("answer", "said"),
    [
        (np.ones(24), "the pair"),
        ((np.ones(23), np.ones(24)), r"load_kw .* shape \(23,\)"),
        ((np.ones(24), np.ones((24, 3))), "pv_kw .* shape"),
        ((np.full(24, np.nan), np.ones(24)), "holds NaN"),
        (("sunny", "warm"), "not an array"),
    ],
)
def test_a_bad_answer_is_refused(answer, said):
    with pytest.raises(InputError, match=said):
        MPC(forecaster=Says(lambda view, steps: answer)).power(started(house(), **DAYS).view)


def issue(issued, first, load, step="1h"):
    times = pd.date_range(f"2023-04-01 {first}", periods=len(load), freq=step, tz="Europe/Paris")
    return pd.DataFrame(
        {"issued": pd.Timestamp(issued, tz="Europe/Paris"), "time": times, "load_kw": load, "pv_kw": 0.5}
    )


TABLE = pd.concat(
    [
        issue("2023-04-01 00:01", "00:00", [9.0, 9, 9, 9]),
        issue("2023-04-01 00:00", "01:00", [np.nan, 5]),
        issue("2023-03-31 12:00", "00:00", [1.0, 2, 3]),
    ]
)


@pytest.mark.parametrize(
    ("step", "load"), [("1h", [1, 2, 5, None]), ("30min", [1, 1, 2, 2]), ("2h", [1.5, None, None, None])]
)
def test_a_table_shows_the_latest_that_was_issued_by_now(step, load):
    assert IssuedForecasts(TABLE).predict(started(house(), step=step, **DAYS).view, 4)[0].tolist() == load


def test_each_issue_has_its_own_steps_and_a_missing_row_is_a_gap():
    coarse = issue("2023-03-31 12:00", "00:00", np.arange(13.0)).iloc[[0, 1, 2, 4, 5, 6, 9, 12]]
    fine = issue("2023-03-31 13:00", "00:00", [4.0, 4, 6, 6], "15min")
    table = pd.concat([coarse, fine, issue("2023-04-02", "00:00", np.ones(99), "5min")])
    load = IssuedForecasts(table).predict(started(house(), **DAYS).view, 16)[0]
    assert load.tolist() == [5, 1, 2, None, 4, 5, 6, 6, 6, 9, 9, 9, 12, 12, 12, None]


@pytest.mark.parametrize(("factor", "said"), [(1000, "Is it in kW"), (-1, "is negative")])
def test_a_forecast_in_watts_or_with_the_wrong_sign_is_flagged(factor, said):
    with pytest.warns(Notice, match=said):
        MPC(forecaster=Says(lambda view, steps: [[factor] * steps] * 2)).power(started(house(), **DAYS).view)


def test_a_file_reads_as_its_frame_however_it_was_saved(tmp_path):
    naive = TABLE.assign(**{name: TABLE[name].dt.tz_localize(None) for name in ("issued", "time")})
    TABLE.to_csv(tmp_path / "plain.csv", index=False)
    naive.iloc[::-1, ::-1].rename(columns=str.upper).to_csv(
        tmp_path / "de.csv", sep=";", decimal=",", index=False, encoding="utf-16"
    )
    given = [
        (tmp_path / "plain.csv",),
        (tmp_path / "de.csv", "Europe/Paris"),
        (pd.read_csv(tmp_path / "plain.csv"),),
        (TABLE.set_index(["issued", "time"]),),
    ]
    for arguments in given:
        assert IssuedForecasts(*arguments).predict(started(house(), **DAYS).view, 4)[0].tolist() == [1, 2, 5, None]
    with pytest.raises(InputError, match="no UTC offset"):
        IssuedForecasts(tmp_path / "de.csv")


@pytest.mark.parametrize(
    ("table", "said"),
    [
        (TABLE.drop(columns="issued"), "needs the columns"),
        (pd.concat([TABLE, TABLE.assign(pv_kw=1)]), "two different rows"),
        (TABLE.assign(pv_kw="cloudy"), "no finite number"),
        (TABLE.assign(time=3), "plain numbers"),
    ],
)
def test_a_bad_table_is_refused(table, said):
    with pytest.raises(InputError, match=said):
        IssuedForecasts(table)


def test_ours_fills_only_what_a_table_lacks():
    view, policy = started(house(), **DAYS).view, Rule()
    forecasts = EpisodeForecasts(
        IssuedForecasts(TABLE.drop(columns="load_kw")), view, 0, 5, spread=True, next_step=True
    )
    with pytest.warns(Notice):
        load, pv = forecasts.paths(policy, view)
    our_load, our_pv = ScenarioModel(0).draw(view, 5)
    np.testing.assert_equal([load, pv[:, 3:], pv[:, :3]], [our_load, our_pv[:, 3:], 0.5])
    assert notes_of(policy)[0].endswith("no load for 100 % of the steps asked for, and no PV for 87.5 %.")


def test_the_command_line_takes_a_class_or_a_table(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    house().write("site.csv")
    TABLE.to_csv("issued.csv", index=False)
    (tmp_path / "mine.py").write_text(
        "import controllers\nclass Mine(controllers.Forecaster):\n"
        "    def predict(self, view, steps):\n        return [0.5] * steps, None"
    )
    result = cli(
        "compare",
        "site.csv",
        "--start",
        "2023-04-01",
        "--days",
        1,
        "-c",
        "mpc:forecaster=mine.py:Mine",
        "-c",
        "sdp:forecaster=issued.csv",
    )
    assert (result.status, "no load for 0 %" in result.out, "4 of 4 plans" in result.out) == (0, True, True)


@pytest.mark.parametrize(("factor", "is_noted"), [(3, False), (1000, True)])
def test_only_a_forecast_far_above_the_recent_readings_is_questioned(factor, is_noted):
    view = started(flat_site(load=40.0, days=9, step="30min"), start="2024-01-15").view
    notes = list(_plausibility_warnings(view, np.full((1, 48), 40.0 * factor), np.zeros((1, 48))))
    assert bool(notes) == is_noted

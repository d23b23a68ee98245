import io
import json
import subprocess
import sys
import zipfile
from dataclasses import replace

import numpy as np
import pytest
import torch

from controllers import Agent, Rule, Timer
from controllers.rl.gradient import physics
from controllers.rl.training import train
from ems_gym import Battery, Grid, InputError, Notice, PeakCharge, Period, Site, Tariff, audit, compare
from ems_gym.billing.peak_charge import build_peak_rates
from ems_gym.view.view import plant_for
from tests.helpers import ASYMMETRIC, ASYMMETRIC_BATTERY, STEP, cli, flat_site, house, play, started

UNTIL = "2023-04-01"


@pytest.fixture(scope="module")
def path(tmp_path_factory):
    path = tmp_path_factory.mktemp("gradient") / "agent.zip"
    train([house()], path, algorithm="gradient", until=UNTIL, steps=100_000)
    return path


def column(values):
    return torch.tensor(np.array(values))[:, None]


@pytest.mark.parametrize(
    "settings",
    [
        {},
        {"battery": Battery(6, 2, 3, 0.8, 0.95, wear_cost=0.03, reserve_kwh=1, standby_kw=0.1), "grid": Grid(2, 0.5)},
        {"battery": ASYMMETRIC_BATTERY, "grid": Grid(1.7, 0.6)},
        {"battery": replace(ASYMMETRIC_BATTERY, standby_kw=0.05, grid_charging=False, battery_export=False)},
        {"battery": Battery(grid_charging=False, battery_export=False), "grid": Grid(curtail=True)},
        {"tariff": Tariff(peaks=[PeakCharge(9, minimum_kw=1), PeakCharge(4, top_days=3, hours="16:00-21:00")])},
        {"tariff": Tariff(peaks=[PeakCharge(steps=[(1, 5), (4, 20), (50, 70)], top_days=2)])},
    ],
)
def test_the_physics_in_torch_is_the_environments(settings):
    rng, frame = np.random.default_rng(0), house("30min").frame
    site = Site(frame.assign(sell_price=rng.uniform(-0.1, 0.3, len(frame)), pv_kw=3 * frame["pv_kw"]))
    env, days = started(site, start="2023-03-10", days=5, **settings), site.frame["2023-03-10":"2023-03-14"]
    plant, battery, actions = plant_for(env.view), env.view.battery, rng.uniform(-1, 1, len(days)) ** 3
    infos = play(env, actions)

    market = physics.Market(*map(column, [days["load_kw"] - days["pv_kw"], days["buy_price"], days["sell_price"]]))
    asked_kwh = column(0.5 * actions * np.where(actions > 0, battery.max_charge_kw, battery.max_discharge_kw))
    energies = physics.simulate_energies(
        lambda terms, energy, xp: physics.next_energy_kwh(plant, energy, energy + terms[0], terms[1], terms[2], xp),
        torch.stack([asked_kwh, *physics.energy_change_limits(plant, market)], dim=1),
        np.array([battery.start_kwh - battery.reserve_kwh]),
    ).detach()
    power_kw = energies.diff(dim=0) / 0.5
    meter_kw = physics.meter_kw(plant, market, power_kw)
    bill = physics.bills(plant, market, power_kw, meter_kw).sum()
    if charges := settings.get("tariff", Tariff()).peaks:
        covered = np.column_stack([Period(1, one.hours).covers(days.index) for one in charges])[:, None]
        day, none = column(np.arange(len(days)) // 48), torch.zeros(1, len(charges), dtype=torch.float64)
        bill += (
            5 / 31 * physics.peak_fees(build_peak_rates(charges), meter_kw, torch.tensor(covered), day, none, 1e-9)[0]
        )
    np.testing.assert_allclose(energies[1:, 0] + battery.reserve_kwh, infos["energy_kwh"], atol=1e-9)
    np.testing.assert_allclose(meter_kw[:, 0], infos["meter_kw"], atol=1e-9)
    assert float(bill) == pytest.approx(infos["bill"].sum())


@pytest.mark.parametrize(
    ("charge", "fee"),
    [
        (PeakCharge(7), 7 * 4.2),
        (PeakCharge(7, top_days=2), 7 * (4.2 + 3.1) / 2),
        (PeakCharge(7, top_days=4), 7 * (4.2 + 3 * 3.1) / 4),
        (PeakCharge(steps=[(1, 5), (4, 20), (50, 70)]), 20 + 50 * (4.2 - 4) / 0.8),
    ],
)
def test_the_peak_fee_counts_the_months_other_days_and_blurs_a_step_into_a_ramp(charge, fee):
    meter_kw, day = column([1.0, 4.2, 9.0, 2.5]), column([0, 0, 1, 1])
    covered, other_kw = column([True, True, False, True])[..., None], column([3.1])
    found = physics.peak_fees(build_peak_rates([charge]), meter_kw, covered, day, other_kw, blur_kw=0.8)
    assert found.item() == pytest.approx(fee, abs=0.01)


def test_it_learns_with_an_asymmetric_battery_at_half_hourly_steps(tmp_path):
    site = flat_site([0.6] * 34 + [3.1] * 8 + [0.6] * 6, [0] * 22 + [2.2] * 6 + [0] * 20, days=40, step=STEP)
    train([site], tmp_path / "agent.zip", algorithm="gradient", until="2024-02-05", steps=1_000_000, **ASYMMETRIC)
    result = compare(site, {"agent": Agent(tmp_path / "agent.zip")}, start="2024-02-05", **ASYMMETRIC)
    assert result.table.loc["agent", "score"] > 0.9


def test_the_gradient_through_an_episode_is_that_of_finite_differences():
    def step(terms, energy, xp):
        return xp.maximum(terms[0] * energy + xp.tanh(terms[1] - energy), 0.5 * terms[1])

    terms = torch.tensor(np.random.default_rng(0).uniform(0, 1, (12, 2, 3)), requires_grad=True)
    assert torch.autograd.gradcheck(
        lambda given: physics.simulate_energies(step, given, np.array([0.0, 0.4, 2.0])), terms
    )


def test_its_file_holds_no_pickle_and_runs_without_torch(path):
    with np.load(path, allow_pickle=False) as arrays:
        assert {arrays[name].dtype.kind for name in arrays} == {"U", "i", "f"}
    code = f"""
import sys
sys.modules["stable_baselines3"] = sys.modules["torch"] = None
from controllers import Agent
from ems_gym import compare
from tests.helpers import house
print(compare(house(), {{"agent": Agent({str(path)!r})}}, start={UNTIL!r}).table.loc["agent", "bill"])
"""
    printed = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True).stdout
    assert float(printed) == compare(house(), {"agent": Agent(path)}, start=UNTIL).table.loc["agent", "bill"]


def test_it_passes_the_audit_and_refuses_what_it_was_not_trained_for(path):
    assert audit(house(), Agent(path), start=UNTIL, cuts=4).passed
    with pytest.raises(InputError, match="capacity_kwh 13"):
        Agent(path).reset(started(house(), battery=Battery(5)).view)
    with pytest.raises(InputError, match="no wrappers"):
        Agent(path, wrap=lambda env: env)
    with pytest.warns(Notice, match="trained without a peak charge"):
        Agent(path).reset(started(house(), tariff=Tariff(peaks=[PeakCharge(10)])).view)


@pytest.mark.parametrize(
    ("name", "value", "said"),
    [
        ("weights_1", np.zeros((3, 3)), "damaged"),
        ("biases_0", np.full(64, np.nan), "not finite"),
        ("inputs", np.array([print], object), "damaged"),
        ("ems_gym_network", np.array(json.dumps({"format_version": 2})), "Upgrade"),
    ],
)
def test_a_damaged_or_later_file_is_refused(path, name, value, said, tmp_path):
    np.savez(tmp_path / "other.npz", **dict(np.load(path)) | {name: value})
    with pytest.raises(InputError, match=said):
        Agent(tmp_path / "other.npz")


def test_it_sees_nothing_from_until_on_and_ctrl_c_keeps_the_best(tmp_path):
    def interrupt(share):
        if share > 0.7:
            raise KeyboardInterrupt

    changed, files = house().frame, []
    changed.loc[UNTIL:] *= 3
    for site in (house(), Site(changed, "house")):
        training = train(
            [site], tmp_path / "a.zip", algorithm="gradient", until=UNTIL, steps=90_000, progress=interrupt
        )
        assert training.interrupted
        archive = zipfile.ZipFile(io.BytesIO((tmp_path / "a.zip").read_bytes()))
        files.append([archive.read(name) for name in archive.namelist()])
    assert files[0] == files[1]


@pytest.mark.parametrize(
    ("site", "tariff"),
    [
        (flat_site(load=0.2, buy=[0.07] * 6 + [0.27] * 18, sell=0.2, days=60, step="1h"), None),
        (flat_site(load=[1] * 18 + [4, 4] + [1] * 4, days=60, step="1h"), Tariff(peaks=[PeakCharge(10)])),
    ],
)
def test_it_learns_dear_exports_and_peak_charges(site, tariff, tmp_path):
    settings = {"tariff": tariff, "information": "hazard-decision"}
    train([site], tmp_path / "a.zip", algorithm="gradient", until="2024-02-25", steps=1_200_000, **settings)
    policies = {"agent": Agent(tmp_path / "a.zip"), "rule": Rule(), "timer": Timer()}
    table = compare(site, policies, start="2024-02-25", **settings).table
    assert table.loc["agent", "score"] > table["score"].drop("agent").max() + 0.2
    assert table.loc["agent", "notes"] == []


def test_what_the_step_does_to_a_site_is_said_once(tmp_path):
    with pytest.warns(Notice, match="change within a step") as notices:
        train([house()], tmp_path / "a.zip", algorithm="gradient", until=UNTIL, steps=1, step="2h")
    assert len(notices) == 1


def test_a_site_with_nothing_to_save_and_a_file_that_was_cut_short_are_refused(path, tmp_path):
    with pytest.raises(InputError, match="not even perfect foresight"):
        train([flat_site(days=20, step="1h")], tmp_path / "a.zip", algorithm="gradient")
    (tmp_path / "a.zip").write_bytes(path.read_bytes()[:3000])
    with pytest.raises(InputError, match="is damaged"):
        Agent(tmp_path / "a.zip")


@pytest.mark.parametrize("more", [["demo"], ["--until", "2012-01-01"], ["--capacity", "5"]])
def test_a_task_takes_no_site_date_or_setting(more):
    result = cli("train", "--task", "homes-v1", "--algorithm", "gradient", *more)
    assert (result.status, "homes-v1 fixes its settings" in result.err) == (2, True)

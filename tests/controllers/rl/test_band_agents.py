"""Agents learn, and are run, under band control."""

import gymnasium as gym
import numpy as np
import pytest
import torch
from stable_baselines3 import PPO

from controllers import Agent, Rule
from controllers.rl.gradient import physics
from controllers.rl.gradient.batches import TrainingBatchSampler
from controllers.rl.gradient.episodes import decode_batch, run_with_bands
from controllers.rl.gradient.targets import band_levels
from controllers.rl.training import train
from ems_gym import Band, Grid, Notice, PeakCharge, Site, Tariff, compare
from ems_gym.env.episodes import EpisodeSampler
from ems_gym.view.settings import Settings
from tests import by_hand
from tests.helpers import ASYMMETRIC, ASYMMETRIC_BATTERY, cli, flat_site, house, started

BANDS = ASYMMETRIC | {"control": "band"}
DAYS = {"start": "2023-04-01", "days": 1}


def test_the_inverter_in_torch_is_an_independent_one():
    grid, tariff = Grid(3.1, 0.9), Tariff(peaks=[PeakCharge(9, minutes=60)])
    settings = Settings(ASYMMETRIC_BATTERY, grid, "30min", tariff=tariff, control="band")
    episodes = EpisodeSampler(house("10min"), settings, None, None, (None, None), 2)
    batch = TrainingBatchSampler(episodes, np.random.default_rng(0)).draw()
    outputs = 3 * torch.randn(4, *batch.price_level.shape, generator=torch.Generator().manual_seed(0))
    moment, free_kw = decode_batch(batch, settings)
    energies_kwh = run_with_bands(batch, outputs, moment, free_kw, settings)[:, 0].detach().numpy()
    levels = band_levels(outputs, moment, free_kw, ASYMMETRIC_BATTERY, torch)
    limits_kwh = levels.change_limits_kwh(torch.tensor(energies_kwh[:-1:3, None]), 7.5, torch)
    bands = [
        Band(2 * float(low), 2 * float(high), float(cap))
        for low, high, cap in torch.stack([*limits_kwh, levels.cap_kw], 1)[..., 0]
    ]
    frame = flat_site(batch.market.net_kw[:, 0].numpy(), days=4).frame
    run = by_hand.follow_meter(frame, np.repeat(bands, 3), ASYMMETRIC_BATTERY, grid, 1.5 + batch.start_kwh[0])
    np.testing.assert_allclose(1.5 + energies_kwh[1:], run["energy_kwh"], atol=1e-3)


def test_interval_means_in_torch():
    means = physics.interval_means(torch.tensor([[3.0], [1], [2], [6], [9]]), torch.tensor([[3], [0], [0], [3], [0]]))
    assert means.ravel().tolist() == [1, 0, 0, 3, 0]


@pytest.mark.long
def test_the_gradient_learner_charges_at_night_and_follows_a_load_that_it_cannot_foresee(tmp_path):
    site = flat_site(np.random.default_rng(0).choice([0.1, 0.1, 2.4], 30 * 96), days=30, step="15min")
    train([site], tmp_path / "agent.zip", algorithm="gradient", until="2024-02-01", steps=1_000_000, **BANDS)
    result = compare(site, {"agent": Agent(tmp_path / "agent.zip")}, start="2024-02-01", **BANDS)
    assert result.table.loc["agent", "score"] > 0.85
    assert (
        "--control band"
        in compare(site, {"a": Agent(tmp_path / "agent.zip")}, days=1, **ASYMMETRIC).table["error"]["a"]
    )


@pytest.mark.parametrize("algorithm", ["ppo", "sac", "dqn"])
def test_the_command_trains_an_agent_that_gives_bands(algorithm, tmp_path):
    house("30min").write(site := tmp_path / "house.csv")
    words = ["--control", "band", "--step", "1h", "--until", "2023-04-01", "--steps", 64, "--out", tmp_path / "a.zip"]
    result = cli("train", site, "--algorithm", algorithm, *words)
    assert (result.status, "--control band" in result.out) == (0, True)
    row = compare(Site.read(site), {"a": Agent(tmp_path / "a.zip")}, control="band", step="1h", **DAYS).table.loc["a"]
    assert (row["error"], row["notes"]) == (None, [])


class Recording(gym.Wrapper):
    infos = []  # noqa: RUF012

    def step(self, action):
        result = self.env.step(action)
        self.infos.append((result[1], result[4]))
        return result


def test_a_users_model_and_wrappers_see_what_their_own_loop_would():
    settings = BANDS | {"tariff": Tariff(peaks=[PeakCharge(9, minutes=60)])}
    env = started(house("10min"), **settings, **DAYS)
    model = PPO("MlpPolicy", env, seed=0)
    model.policy.action_net.weight.data *= 60
    own = [env.step(model.predict(env.observe(), deterministic=True)[0]) for _ in range(48)]
    agent, Recording.infos = Agent(model, wrap=Recording), []
    env.reset(seed=0)
    with pytest.warns(Notice, match="trained on"):
        bills = [env.step(agent.act(env.view))[4]["bill"] for _ in range(48)]
    assert bills == pytest.approx([step[4]["bill"] for step in own], abs=1e-5)
    for (reward, info), step in zip(Recording.infos, own[:-1], strict=True):
        assert (reward, info) == (pytest.approx(step[1], abs=1e-5), pytest.approx(step[4], abs=1e-5))


def test_a_function_gives_a_band_and_hears_of_actions_out_of_range():
    policies = {"rule": Rule(), "same": Agent(lambda seen: [-1, 1, 1]), "kw": Agent(lambda seen: [-3.4, 2.6, 1])}
    table = compare(house("10min"), policies, **BANDS, **DAYS).table
    assert table["bill"].nunique() == 1
    assert (table["notes"]["same"], table["notes"]["kw"][0][:5]) == ([], "100 %")

"""The published scores of agents were trained with these settings. Whoever changes one measures them again."""

import pytest

from controllers.rl.recipes import RECIPES

PPO = {"n_steps": 32, "batch_size": 1024, "n_epochs": 3, "gae_lambda": 0.88, "ent_coef": 0.02}
OFF_POLICY = {"buffer_size": 500_000, "learning_starts": 10_000, "batch_size": 512, "train_freq": 1}


@pytest.mark.parametrize(
    ("name", "steps", "environments", "expected"),
    [
        ("ppo", 4_000_000, 256, PPO),
        ("sac", 500_000, 64, OFF_POLICY | {"tau": 0.02, "target_entropy": -3}),
        ("dqn", 1_200_000, 64, OFF_POLICY | {"target_update_interval": 6400, "exploration_fraction": 0.3}),
    ],
)
def test_the_recipes_are_those_of_the_published_scores(name, steps, environments, expected):
    recipe = RECIPES[name]
    settings = recipe.settings()
    assert (recipe.steps, recipe.environments, settings["gamma"]) == (steps, environments, 0.99)
    assert expected.items() <= settings.items()
    rate = 2e-3 if name == "ppo" else 1e-3
    assert [settings["learning_rate"](left) for left in (1, 0.5, 0)] == pytest.approx([rate, rate / 2, 0])
    assert settings["policy_kwargs"]["net_arch"] == [64, 64]
    assert settings["policy_kwargs"].get("log_std_init") == (-1.7 if name == "ppo" else None)
    assert (len(recipe.levels), recipe.relative, recipe.group) == (
        12 * (name == "dqn"),
        name == "sac",
        4 if name == "ppo" else 1,
    )

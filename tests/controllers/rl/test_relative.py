import gymnasium as gym
import numpy as np
import pytest

from controllers.rl.relative import RelativeActions, absolute_actions
from tests.helpers import flat_site

RELATIVE = np.array([-2, -1, -0.75, -0.5, -0.25, 0, 0.25, 0.5, 0.75, 1])


@pytest.mark.parametrize(
    ("rule", "absolute"),
    [(0.2, [-1, -1, -0.25, 0, 0.1, 0.2, 0.2, 0.2, 0.4, 1]), (-0.2, [-1, -1, -0.4, -0.2, -0.2, -0.2, -0.1, 0, 0.25, 1])],
)
def test_the_map_by_hand(rule, absolute):
    np.testing.assert_allclose(absolute_actions(RELATIVE, np.array([9, rule, 9])), absolute, atol=1e-12)


def test_zero_follows_the_last_net_load_and_the_space_says_so():
    plain = gym.make_vec("EMS-v0", site=flat_site(load=[0.9, 1.8]), start="2024-01-09")
    env = RelativeActions(plain)
    env.reset(seed=0)
    assert [env.step([[0.0]])[4]["power_kw"][0] for _ in range(2)] == pytest.approx([-2, -1])
    assert env.single_observation_space.provenance["relative_actions"] is True
    assert "relative_actions" not in plain.single_observation_space.provenance

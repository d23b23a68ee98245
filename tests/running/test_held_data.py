"""Finding a copy of a site's readings among the objects that a policy holds."""

import numpy as np
import pytest

from ems_gym.running.held_data import holds_series


@pytest.mark.parametrize(
    ("noise", "length", "found"), [(0.005, 50, True), (0.03, 50, False), (0, 16, True), (0, 15, False)]
)
def test_a_series_is_found_through_a_change_of_unit_and_rounding_but_not_by_likeness(noise, length, found):
    rng = np.random.default_rng(0)
    values = rng.normal(size=500)
    held = 7 - 1000 * (values + rng.normal(0, noise, 500))
    assert holds_series(["text", [], np.ones(99), held.tolist()], values[200 : 200 + length]) == found
    assert holds_series([held[200 : 200 + length]], values[200 : 200 + length]) == found

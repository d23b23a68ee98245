"""What counts towards a policy's fingerprint, and what leaves it unsure."""

import functools
import subprocess
from dataclasses import dataclass
from socket import socket

import numpy as np
import pytest

from ems_gym.running.held_data import holds_series
from ems_gym.running.survey import Survey
from tests.helpers import Steady


def holder(member):
    return type("Holder", (Steady,), {"member": member})()


@pytest.mark.parametrize(
    "build",
    [
        lambda kw: holder(kw),
        lambda kw: holder({"a", str(kw)}),
        lambda kw: holder(property(lambda self: kw)),
        lambda kw: holder(functools.cached_property(lambda self: kw)),
        lambda kw: holder(staticmethod(lambda: kw)),
        lambda kw: holder(functools.cache(lambda: kw)),
        lambda kw: holder(lambda self, given=kw: given),
        lambda kw: holder(lambda self, *, given=kw: given),
        lambda kw: holder((lambda self: [1 for _ in "a"]) if kw == 1 else (lambda self: [2 for _ in "a"])),
        lambda kw: Steady(Steady(kw).power),
        lambda kw: Steady(functools.partial(max, kw)),
        lambda kw: Steady(
            dataclass(frozen=True, slots=True)(type("Slotted", (), {"__annotations__": {"kw": int}}))(kw)
        ),
    ],
)
def test_a_value_counts_wherever_it_is_kept(build):
    first, again, other = (Survey(build(kw)) for kw in (1, 1, 2))
    assert first.is_complete
    assert first.digest.digest() == again.digest.digest() != other.digest.digest()


def imports_libraries(self):
    import json

    import scipy.stats

    return json, scipy


def imports_a_users_module(self):
    import tests.helpers

    return tests


def imports_what_is_missing(self):
    import no_such_module

    return no_such_module


def imports_the_network(self):
    import urllib.request

    return urllib


@pytest.mark.parametrize(
    ("member", "complete"),
    [
        (imports_libraries, True),
        (imports_a_users_module, False),
        (imports_what_is_missing, False),
        (imports_the_network, False),
        (lambda self: subprocess.run, False),
        (subprocess.run, False),
        (socket, False),
        (lambda self: eval("1"), False),
    ],
)
def test_what_cannot_be_seen_leaves_a_survey_incomplete(member, complete):
    assert Survey(holder(member)).is_complete == complete


def test_a_cache_that_holds_something_leaves_it_incomplete():
    cached = functools.cache(lambda: 1)
    cached()
    assert not Survey(holder(cached)).is_complete


@pytest.mark.parametrize(
    ("noise", "length", "found"), [(0.005, 50, True), (0.03, 50, False), (0, 16, True), (0, 15, False)]
)
def test_a_series_is_found_through_a_change_of_unit_and_rounding_but_not_by_likeness(noise, length, found):
    rng = np.random.default_rng(0)
    values = rng.normal(size=500)
    held = 7 - 1000 * (values + rng.normal(0, noise, 500))
    assert holds_series(["text", [], np.ones(99), held.tolist()], values[200 : 200 + length]) == found
    assert holds_series([held[200 : 200 + length]], values[200 : 200 + length]) == found

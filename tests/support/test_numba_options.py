"""The private parts of numba that we rely on, and the upper bounds that guard private uses."""

import re

import numba
import numpy as np
import pytest

from ems_gym.support.compiled import inner_kernel
from tests.helpers import ROOT


def test_an_inner_kernel_is_callable_from_numba_and_has_no_reference_counts_or_wrappers():
    def tail(values):
        for first in range(len(values)):
            values = values[first:]
        return values.sum()

    def code_of(dispatcher):
        return "".join(dispatcher.inspect_llvm().values())

    plain = numba.njit(tail)
    plain(np.arange(4.0))
    inner = inner_kernel(tail)
    assert numba.njit(lambda values: inner(values))(np.arange(2.0)) == 1
    for word in ("NRT_", "cpython", "cfunc"):
        assert (word in code_of(plain), word in code_of(inner.compiled)) == (True, False)


@pytest.mark.parametrize("package", ["numba", "stable-baselines3"])
def test_a_package_with_private_uses_is_limited_to_the_minor_version_that_is_tested(package):
    major, minor = re.search(
        rf"^{package}==(\d+)\.(\d+)", (ROOT / "constraints.txt").read_text().replace("_", "-"), re.M
    ).groups()
    assert re.search(rf'"{package}>=[\d.]+,<{major}\.{int(minor) + 1}"', (ROOT / "pyproject.toml").read_text())

"""numba's cache on disk follows the source."""

import os
import subprocess
import sys

FILES = {
    "__init__": "",
    "constants": "FACTOR = 2",
    "inner": """
from ems_gym.support.compiled import kernel
from kernels.constants import FACTOR

@kernel
def scaled(x):
    return FACTOR * x
""",
    "outer": """
from ems_gym.support.compiled import kernel
from kernels.inner import scaled

@kernel
def result(x):
    return scaled(x) + 1
""",
    "unrelated": "",
}


def test_a_change_to_a_kernel_or_a_constant_reaches_its_callers_and_nothing_else_does(tmp_path, monkeypatch):
    monkeypatch.delenv("NUMBA_CACHE_DIR", raising=False)
    package = tmp_path / "kernels"
    package.mkdir()
    for name, text in FILES.items():
        (package / f"{name}.py").write_text(text)

    def after(name, text):
        """The result, and whether it came from the cache."""
        (package / f"{name}.py").write_text(text)
        code = "from kernels.outer import result; print(result(10), bool(result.stats.cache_hits))"
        return subprocess.check_output([sys.executable, "-B", "-c", code], cwd=tmp_path, text=True).split()

    assert after("unrelated", "") == ["21", "False"]
    assert after("unrelated", "# edited") == ["21", "True"]
    assert after("inner", FILES["inner"].replace("*", "+")) == ["13", "False"]
    assert after("constants", "FACTOR = 5") == ["16", "False"]
    assert len(list(package.rglob("*.nbi"))) == 2  # what is out of date is removed


def test_only_the_first_command_says_that_it_waits_for_the_compiler(tmp_path):
    command = [sys.executable, "-m", "ems_gym", "compare", "-c", "rule", "--days", "1", "--json"]
    environment = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path)}
    runs = [subprocess.run(command, env=environment, capture_output=True, text=True, check=True) for _ in range(2)]
    assert [(one.stderr.count("Compiling"), one.stdout[0]) for one in runs] == [(1, "{"), (0, "{")]

"""The result folder loses nothing, and reuses a run only where it is sure."""

import importlib
import sys
import threading

import pytest

from controllers import MPC, Rule
from ems_gym import InputError, Notice, Policy, compare, load_results
from ems_gym.running.fingerprint import fingerprint, installation
from ems_gym.running.specs import load_policy
from tests.helpers import Steady, house

pytestmark = pytest.mark.filterwarnings("ignore:.*(Reused|held other results)")
HEAD = "import functools, os, pathlib\nfrom ems_gym import Policy\nHERE = pathlib.Path(__file__).parent\n"


@pytest.fixture
def code(tmp_path, monkeypatch):
    """Writes a user's files, and gives the first power of their policy and whether its run was reused."""
    monkeypatch.setattr(sys, "dont_write_bytecode", True)

    def run(files):
        for name, text in files.items():
            (tmp_path / name).parent.mkdir(exist_ok=True)
            (tmp_path / name).write_text(text)
        monkeypatch.setattr("ems_gym.running.user_code._imports", {})  # as in a new process
        monkeypatch.setattr("ems_gym.running.file_watch._readers", set())
        importlib.invalidate_caches()
        result = compare(house(), {"mine": load_policy(f"{tmp_path}/mine.py:Mine")}, days=1, out=tmp_path / "out")
        return round(result.trace("mine")["power_kw"].iloc[0], 3), result.reused_runs

    return run


def mine(top, power):
    return f"{HEAD}{top}\nclass Mine(Policy):\n    def power(self, view):\n        {power}\n"


@pytest.mark.parametrize(
    ("top", "power", "file", "text", "reusable"),
    [
        ("from sub.deep import KW", "return KW", "sub/deep.py", "KW = {}", True),
        ("import sub.deep", "return sub.deep.kw()", "sub/deep.py", "def kw(): return {}", True),
        ("KW = float((HERE / 'kw.txt').read_text())", "return KW", "kw.txt", "{}", True),
        ("", "return float((HERE / 'kw.txt').read_text())", "kw.txt", "{}", False),
        ("kw = functools.cache(lambda: float((HERE / 'kw.txt').read_text()))", "return kw()", "kw.txt", "{}", False),
        (
            "import threading\nK = []\nT = lambda: K.append(float((HERE / 'kw.txt').read_text()))",
            "t = threading.Thread(target=T); t.start(); t.join(); return K.pop()",
            "kw.txt",
            "{}",
            False,
        ),
        (
            "kw = functools.singledispatch(abs)\nK = float(open(HERE / 'kw.txt').read())\n"
            "kw.register(str, lambda _: K)",
            "return kw('')",
            "kw.txt",
            "{}",
            False,
        ),
        ("", "from late import KW; return KW", "late.py", "KW = {}", False),
        ("", "return __import__('late').KW", "late.py", "KW = {}", False),
    ],
)
def test_a_change_to_anything_behind_a_policy_runs_it_again(top, power, file, text, reusable, code):
    assert code({"mine.py": mine(top, power), file: text.format(0.1)}) == (0.1, 0)
    assert code({}) == (0.1, reusable)
    assert code({file: text.format(0.2)}) == (0.2, 0)


def test_a_variable_of_the_environment_counts(code, monkeypatch):
    monkeypatch.setenv("MY_KW", "0.1")
    assert [code({"mine.py": mine("", "return float(os.environ['MY_KW'])")}) for _ in range(2)] == [(0.1, 0), (0.1, 1)]
    monkeypatch.setenv("MY_KW", "0.2")
    assert code({}) == (0.2, 0)


def test_a_file_that_another_policy_read_into_a_shared_cache_is_not_forgotten(tmp_path):
    remembered = {}

    class First(Policy):
        def power(self, view):
            if not remembered:
                remembered["kw"] = float((tmp_path / "kw.txt").read_text())
            return remembered["kw"]

    class Second(First):
        pass

    for kw in (0.1, 0.2):
        remembered.clear()
        (tmp_path / "kw.txt").write_text(str(kw))
        result = compare(house(), {"first": First(), "second": Second()}, days=1, out=tmp_path / "out")
        assert result.trace("second")["power_kw"].iloc[0] == pytest.approx(kw)


def test_arguments_patches_and_a_state_that_is_loaded_again_count(monkeypatch):
    class Arguing(Policy):
        def power(self, view):
            return float(sys.argv[1])

    class Loading(Steady):
        def __setstate__(self, state):
            pass

    before = fingerprint(Arguing()), fingerprint(Rule()), fingerprint(Loading())
    monkeypatch.setattr(sys, "argv", ["script", "2"])
    monkeypatch.setattr(Rule, "power", lambda self, view: 0.0)
    assert set(before).isdisjoint([fingerprint(Arguing()), fingerprint(Rule()), fingerprint(Loading())])


def test_a_table_that_was_added_to_is_never_replaced(tmp_path):
    compare(house(), {"rule": Rule()}, days=1, out=tmp_path)
    with (tmp_path / "summary.csv").open("a") as file:
        file.write("my own row\n")
    with pytest.raises(InputError, match="would be lost"):
        compare(house(), {"rule": Rule()}, days=1, out=tmp_path)


def test_a_module_that_was_edited_but_not_reloaded_is_not_saved_as_the_new_code(tmp_path, monkeypatch):
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    (tmp_path / "edited.py").write_text(mine("", "return 0.1"))
    module = importlib.import_module("edited")
    (tmp_path / "edited.py").write_text(mine("", "return 0.2"))
    for expected in (0.1, 0.2):
        result = compare(house(), {"mine": module.Mine()}, days=1, out=tmp_path / "out")
        assert result.trace("mine")["power_kw"].iloc[0] == pytest.approx(expected)
        importlib.reload(module)
    del sys.modules["edited"]


def test_a_class_from_a_function_counts_by_its_code_and_its_closure():
    def built(kw):
        class Local(Policy):
            @property
            def scaled(self):
                return kw if "a" in {"a", "b"} else 0

            def power(self, view):
                return self.scaled

        return Local()

    assert fingerprint(built(1)) == fingerprint(built(1)) != fingerprint(built(2))
    assert fingerprint(Steady(threading.Lock())) != fingerprint(Steady(threading.Lock()))


def test_the_version_of_any_installed_package_counts(tmp_path, monkeypatch):
    record, seen = tmp_path / "some_solver-1.dist-info", []
    record.mkdir()
    monkeypatch.syspath_prepend(tmp_path)
    assert installation() != installation()  # it was installed after this process began
    monkeypatch.setattr("ems_gym.running.fingerprint.IMPORTED_AT", float("inf"))
    for version in (1, 1, 2):
        (record / "METADATA").write_text(f"Name: some-solver\nVersion: {version}\n")
        seen.append(installation())
    assert seen[0] == seen[1] != seen[2]


def test_the_same_call_twice_reuses_every_run_and_says_so(tmp_path):
    policies = {"mpc": MPC(), "rule": Rule()}
    first = compare(house(), policies, days=1, seeds=2, out=tmp_path)
    with pytest.warns(Notice, match="Reused 4 of 6 runs"):
        second = compare(house(), policies, days=1, seeds=3, out=tmp_path)
    assert (first.reused_runs, second.reused_runs) == (0, 4)
    assert not list(tmp_path.glob("results-*.json"))  # nothing of the first is lost


@pytest.mark.parametrize("name", ["summary.csv", "report.html", "sites/2.html"])
def test_a_users_own_file_is_never_replaced(name, tmp_path):
    (tmp_path / "sites").mkdir()
    (tmp_path / name).write_text("mine")
    with pytest.raises(InputError, match="would be lost"):
        compare(house(), {"rule": Rule()}, days=1, out=tmp_path)
    assert [path.read_text() for path in tmp_path.rglob("*") if path.is_file()] == ["mine"]


def test_earlier_results_are_kept_when_others_take_their_place(tmp_path):
    results = [compare(house(), {"rule": Rule()}, days=1, out=tmp_path)]
    for number in (1, 2):
        with pytest.warns(Notice, match=f"kept in results-{number}.json"):
            results.append(compare(house(), {"rule": Rule()}, days=1 + number, out=tmp_path))
    for name, result in zip(["results-1.json", "results-2.json", ""], results, strict=True):
        assert load_results(tmp_path / name).summary() == result.summary()


def test_a_stopped_comparison_is_called_unfinished(tmp_path):
    class Interrupted(Policy):
        def power(self, view):
            raise KeyboardInterrupt

    def stopped():
        with pytest.raises(KeyboardInterrupt):
            compare(house(), {"rule": Rule(), "other": Interrupted()}, days=1, out=tmp_path)

    stopped()
    with pytest.raises(InputError, match=r"unfinished.*1 runs saved.*resumes"):
        load_results(tmp_path)
    compare(house(), {"rule": Rule()}, days=1, out=tmp_path)
    stopped()
    with pytest.warns(Notice, match="unfinished"):
        assert load_results(tmp_path).ranking == ["rule"]

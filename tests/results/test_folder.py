"""The result folder loses nothing."""

import pytest

from controllers import MPC, Rule
from ems_gym import InputError, Notice, Policy, compare, load_results
from ems_gym.running.fingerprint import installation_hash
from tests.helpers import house

pytestmark = pytest.mark.filterwarnings("ignore:.*(Reused|held other results)")


def test_a_table_that_was_added_to_is_never_replaced(tmp_path):
    compare(house(), {"rule": Rule()}, days=1, out=tmp_path)
    with (tmp_path / "summary.csv").open("a") as file:
        file.write("my own row\n")
    with pytest.raises(InputError, match="would be lost"):
        compare(house(), {"rule": Rule()}, days=1, out=tmp_path)


def test_the_version_of_any_installed_package_counts(tmp_path, monkeypatch):
    record, seen = tmp_path / "some_solver-1.dist-info", []
    record.mkdir()
    monkeypatch.syspath_prepend(tmp_path)
    assert installation_hash() != installation_hash()  # it was installed after this process began
    monkeypatch.setattr("ems_gym.running.fingerprint.IMPORTED_AT", float("inf"))
    for version in (1, 1, 2):
        (record / "METADATA").write_text(f"Name: some-solver\nVersion: {version}\n")
        seen.append(installation_hash())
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

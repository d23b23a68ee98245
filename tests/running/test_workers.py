import json
import signal
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import pytest
from distributed import Client, LocalCluster

from controllers import MPC, VPPHA
from ems_gym import Battery, InputError, Policy, compare
from ems_gym.running.specs import load_policy
from ems_gym.support.threads import available_threads, thread_limit
from tests.helpers import cli, house

MINE = """
import os, pathlib, time
from ems_gym import Policy
from {helper} import KW

class Mine(Policy):
    def __init__(self, log="", gate=""):
        self.log, self.gate = log, gate
    def reset(self, view, seed=None):
        self.seed = seed
        if self.log:
            with open(self.log, "a") as file:
                print(seed, os.getpid(), sep=":", file=file)
        for _ in range(1200 if self.gate and seed == 1 else 0):
            time.sleep(0 if pathlib.Path(self.gate).exists() else 0.1)
    def power(self, view):
        return KW * (1 + self.seed) * (1 if view.time.hour < 6 else -1)

class Fatal(Policy):
    def power(self, view):
        os._exit(9)
"""


@pytest.fixture
def mine(tmp_path, monkeypatch, request):
    """A user's policy file, which imports a neighbour."""
    helper = f"helper_{abs(hash(request.node.name))}"
    monkeypatch.setattr(sys, "path", list(sys.path))
    (tmp_path / "code").mkdir()
    (tmp_path / "code" / f"{helper}.py").write_text("KW = 0.5")
    (tmp_path / "code" / "mine.py").write_text(MINE.format(helper=helper))
    house().write(tmp_path / "house.csv")
    return tmp_path / "code" / "mine.py"


def bills(study):
    return {site: one.table["bill"].to_dict() for site, one in study.comparisons.items()}


def lines(path):
    return path.read_text().split() if path.exists() else []


def wait_until(condition):
    deadline = time.monotonic() + 120
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.05)


def test_bills_are_identical_here_on_threads_and_on_processes(mine):
    sites, options = [house(), house("30min")], {"days": 2, "seeds": 2}
    policies = {"mine": load_policy(f"{mine}:Mine"), "mpc": MPC(), "vppha": VPPHA()}
    expected = bills(compare(sites, policies, **options))
    with ThreadPoolExecutor(2) as threads:
        assert bills(compare(sites, policies, executor=threads, **options)) == expected
    assert bills(compare(sites, policies, jobs=2, **options)) == expected


def test_a_policy_that_kills_its_process_takes_no_other_result_with_it(mine):
    table = compare(house(), {name: load_policy(f"{mine}:{name}") for name in ("Fatal", "Mine")}, days=1, jobs=2).table
    assert table["error"].notna().tolist() == [True, False]


def test_a_cluster_without_our_files_gives_the_same_bills_though_a_worker_is_killed(mine, tmp_path):
    log, gate = tmp_path / "log", tmp_path / "gate"
    spec, options = f"{mine}:Mine:log={log},gate={gate}", {"days": 2, "seeds": 3}
    cluster = LocalCluster(n_workers=0, host="127.0.0.1", processes=True, dashboard_address=None, silence_logs=50)
    with cluster, Client(cluster) as client, ThreadPoolExecutor(1) as background:
        command = [
            sys.executable,
            "-m",
            "distributed.cli.dask_worker",
            cluster.scheduler_address,
            "--host",
            "127.0.0.1",
        ]
        workers = [
            subprocess.Popen([*command, "--nthreads", "1", "--no-nanny", "--no-dashboard"], stderr=subprocess.DEVNULL)
            for _ in range(2)
        ]
        try:
            client.wait_for_workers(2, timeout=120)
            arguments = ["compare", tmp_path / "house.csv", "-c", "vppha", "--days", 2, "--json"]
            remote, local = (
                json.loads(cli(*arguments, *more).out) for more in (["--scheduler", cluster.scheduler_address], [])
            )
            assert remote["controllers"]["vppha"]["bill"] == local["controllers"]["vppha"]["bill"]

            policies = {"mine": load_policy(spec)}
            mine.parent.rename(tmp_path / "gone")
            held = background.submit(
                compare, [house()], policies, executor=client.get_executor(pure=False), seed=1, **options
            )
            wait_until(lambda: any(line.startswith("1:") for line in lines(log)))  # seed 1 waits at the gate
            next(worker for worker in workers if f"1:{worker.pid}" in lines(log)).kill()
            gate.touch()
            result = held.result(timeout=120)
            assert sum(line.startswith("1:") for line in lines(log)) == 2
            assert bills(result) == bills(compare([house()], policies, seed=1, **options))
        finally:
            gate.touch()
            for worker in workers:
                worker.kill()
                worker.wait()


@pytest.mark.parametrize("stop", [signal.SIGINT, signal.SIGKILL])
def test_after_a_stop_the_same_command_does_only_what_is_missing(stop, mine, tmp_path):
    log, gate = tmp_path / "log", tmp_path / "gate"
    arguments = [
        "compare",
        tmp_path / "house.csv",
        "-c",
        f"{mine}:Mine:log={log},gate={gate}",
        "--seeds",
        "3",
        "--out",
        tmp_path / "out",
    ]
    first = subprocess.Popen(
        [sys.executable, "-m", "ems_gym", *arguments],
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.default_int_handler),
    )
    try:
        wait_until(lambda: len(lines(log)) == 2)
        first.send_signal(stop)
        assert first.wait(60) != 0
    finally:
        first.kill()
    gate.touch()
    assert cli(*arguments, "--resume").status == 0
    assert len(lines(log)) == 2 + 2


@pytest.mark.filterwarnings("ignore::ems_gym.Notice")
def test_a_run_is_resumed_only_for_the_same_data_settings_and_policy_file(mine, tmp_path):
    def ran(site=None, **options):
        before = len(lines(tmp_path / "log"))
        compare(
            site or house(),
            {"mine": load_policy(f"{mine}:Mine:log={tmp_path / 'log'}")},
            **{"days": 1} | options,
            out=tmp_path / "out",
            resume=True,
        )
        return len(lines(tmp_path / "log")) > before

    assert [ran(), ran(), ran(battery=Battery(5)), ran(days=2), ran(seed=1), ran(house("30min")), ran()] == [
        1,
        0,
        1,
        1,
        1,
        1,
        0,
    ]
    mine.write_text(mine.read_text() + "\n# edited")
    assert [ran(), ran()] == [1, 0]
    for file in (tmp_path / "out" / "runs").glob("*.npz"):
        file.write_bytes(file.read_bytes()[:50])
    assert ran()


def test_a_run_on_an_executor_gets_one_thread_and_processes_share_the_cores():
    class Counting(Policy):
        def power(self, view):
            return available_threads() / 100

    def threads(**where):
        return round(100 * compare(house(), {"one": Counting()}, days=1, **where).trace("one")["power_kw"].iloc[0])

    with ThreadPoolExecutor(1) as executor, thread_limit(6):
        assert [threads(), threads(executor=executor), threads(jobs=2, seeds=2), threads(jobs=2)] == [6, 1, 3, 6]


SCRIPT = """
from ems_gym import Policy, Site, compare
KW = 0.25
class Mine(Policy):
    def power(self, view):
        return KW
print("before")
result = compare(Site.read("house.csv"), {"mine": Mine()}, days=1, seeds=2, jobs=2)
print(round(result.trace("mine", 1)["power_kw"].iloc[0], 3))
"""


@pytest.mark.parametrize("source", ["script.py", "-"])
def test_processes_work_from_a_script_without_a_guard_and_from_standard_input(source, mine, tmp_path):
    (tmp_path / "script.py").write_text(SCRIPT)
    done = subprocess.run([sys.executable, source], input=SCRIPT, cwd=tmp_path, capture_output=True, text=True)
    assert (done.returncode, done.stdout, done.stderr) == (0, "before\n0.25\n", "")


def test_a_lost_scheduler_is_one_line_that_says_how_to_resume(mine, tmp_path):
    log, gate = tmp_path / "log", tmp_path / "gate"
    arguments = ["compare", tmp_path / "house.csv", "-c", f"{mine}:Mine:log={log},gate={gate}", "--days", "1"]
    arguments += ["--seeds", "3", "--out", tmp_path / "out"]
    file, dask = tmp_path / "scheduler.json", partial(subprocess.Popen, stderr=subprocess.DEVNULL)
    place = ["--host", "127.0.0.1", "--no-dashboard", "--scheduler-file", file]
    started = [
        dask(
            [
                sys.executable,
                "-m",
                "distributed.cli.dask_scheduler",
                "--port",
                "0",
                "--dashboard-address",
                "127.0.0.1:0",
                *place,
            ]
        ),
        dask([sys.executable, "-m", "distributed.cli.dask_worker", "--nthreads", "1", "--no-nanny", *place]),
    ]
    try:
        wait_until(lambda: file.exists() and file.read_text().endswith("}"))
        command = [sys.executable, "-m", "ems_gym", *arguments, "--scheduler", json.loads(file.read_text())["address"]]
        started.append(subprocess.Popen(command, stderr=subprocess.PIPE, text=True))
        wait_until(lambda: any(line.startswith("1:") for line in lines(log)))
        started[0].kill()
        said = started[-1].communicate(timeout=120)[1].splitlines()
    finally:
        gate.touch()
        for process in started:
            process.kill()
            process.wait()
    assert (started[-1].returncode, len(said) <= 2) == (2, True), said
    assert "Lost the scheduler" in said[-1]
    assert "the same command resumes" in said[-1]
    assert cli(*arguments).status == 0


def test_a_lock_in_a_neighbour_and_a_cached_function_reach_local_processes(tmp_path):
    (tmp_path / "locked.py").write_text("import threading\nLOCK = threading.Lock()\nKW = 0.25")
    (tmp_path / "own.py").write_text(
        "import functools, locked\nfrom ems_gym import Policy\n@functools.cache\ndef kw(): return locked.KW\n"
        "class Own(Policy):\n    def power(self, view): return kw()"
    )
    result = compare(house(), {"own": load_policy(f"{tmp_path}/own.py:Own")}, days=1, jobs=2)
    assert result.trace("own")["power_kw"].iloc[0] == pytest.approx(0.25)


@pytest.mark.filterwarnings("ignore:Reused")
def test_an_executor_that_takes_no_more_work_is_not_blamed_on_the_policy(tmp_path):
    compare(house(), {"mpc": MPC()}, days=1, out=tmp_path)
    with ThreadPoolExecutor(1) as closed:
        closed.shutdown()
        for out, words in ((tmp_path, "after 1 of 3 runs. They are saved"), (None, "after 0 of 3 runs. To resume")):
            with pytest.raises(InputError, match=words):
                compare(house(), {"mpc": MPC()}, days=1, seeds=3, out=out, executor=closed)

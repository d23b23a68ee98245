"""Write what users store with the installed release, with its figures: ``python tests/releases/pin.py FOLDER``.

Run it once for each release, on that release's code, and never again: `test_releases.py` holds later code to it.
"""

import json
import os
import subprocess
import sys
from pathlib import Path

import gymnasium as gym
from interface import interface
from stable_baselines3 import PPO

from ems_gym import Site, Tariff, load_results

TOML = """\
version = 1

[battery]
capacity_kwh = 10
max_charge_kw = 4
max_discharge_kw = 5
charge_efficiency = 0.95
discharge_efficiency = 0.92
initial_kwh = 2
wear_cost = 0.01

[grid]
import_limit_kw = 3
export_limit_kw = 1.5

[tariff]
buy = "market"
sell = 0.03
markup = 0.05
tax = 0.2

[[tariff.periods]]
price = 0.02
hours = "23:00-06:00"
days = ["mon", "tue", "wed", "thu", "fri"]
months = [3, 4]

[data]
files = ["site.csv"]
tz = "Europe/Paris"
"""
EPISODE = "--start 2023-03-25 --days 5"
COMMANDS = [
    f"compare site.csv {EPISODE} -c rule",
    f"compare home.toml {EPISODE} -c rule",
    f"compare site.csv {EPISODE} -c agent:path=trained-ppo.zip -c agent:path=trained-dqn.zip -c agent:path=plain.zip",
]


def ems_gym(words):
    return subprocess.run([sys.executable, "-m", "ems_gym", *words.split()], stdout=subprocess.PIPE, text=True).stdout


def small_site(seed):
    """Four weeks across a clock change, which remember their market prices."""
    frame = Site.demo(seed).frame["2023-03-02":"2023-03-29"].resample("1h").mean().round(3)
    return Site(Tariff(markup=0.02, sell=0.04).apply(Site(frame)).frame.round(3))


def stored_figures(folder):
    result = load_results(folder)
    sums = {
        site: {name: one.trace(name).sum().to_dict() for name in one.daily_savings}
        for site, one in getattr(result, "comparisons", {"": result}).items()
    }
    return {"summary": result.summary(), "trace_sums": sums}


def pin():
    small_site(0).write("site.csv")
    small_site(1).write("other.csv")
    Path("home.toml").write_text(TOML)
    for algorithm, steps in (("ppo", 60_000), ("dqn", 30_000)):
        ems_gym(f"train site.csv --algorithm {algorithm} --until 2023-03-25 --steps {steps} -o trained-{algorithm}.zip")
    env = gym.make("EMS-v0", site=Site.read("site.csv"), dates=(None, "2023-03-25"), days=2)
    PPO("MlpPolicy", env, n_steps=256, policy_kwargs={"net_arch": [16]}, seed=0).learn(2048).save("plain.zip")
    # The agent refuses the TOML file's battery, so that the first folder also holds a failed run.
    ems_gym(f"compare home.toml {EPISODE} -c rule -c mpc -c agent:path=plain.zip --seeds 2 --out one-site")
    ems_gym(f"compare site.csv other.csv {EPISODE} -c rule -c vppha -c sdp --out study")

    env = gym.make("EMS-v0", site=Site.read("site.csv"), start="2023-03-25", days=2, prices="day-ahead")
    observations = [env.reset(seed=0)[0], *(env.step([0.1])[0] for _ in range(36))]
    figures = {
        "site_digest": Site.read("site.csv").digest,
        "commands": {words: json.loads(ems_gym(f"{words} --json")) for words in COMMANDS},
        "folders": {name: stored_figures(name) for name in ("one-site", "study")},
        "observation_names": env.observation_space.names,
        "every_12th_observation": [observation.tolist() for observation in observations[::12]],
    }
    Path("figures.json").write_text(json.dumps(figures, indent=1) + "\n")
    Path("interface.json").write_text(json.dumps(interface()) + "\n")
    # Nothing reads the pages back, and each holds five megabytes of Plotly.
    for unused in [Path("other.csv"), *Path().glob("*.png"), *Path().rglob("*.html")]:
        unused.unlink()


if __name__ == "__main__":
    Path(sys.argv[1]).mkdir()
    os.chdir(sys.argv[1])
    pin()

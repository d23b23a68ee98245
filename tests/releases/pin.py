"""Write what users store with the installed release, with its figures: ``python tests/releases/pin.py FOLDER``.

Run it once for each release, on that release's code, and never again: `test_releases.py` holds later code to it.
"""

import json
import os
import subprocess
import sys
from pathlib import Path

import gymnasium as gym
import numpy as np
import pandas as pd
from interface import interface
from stable_baselines3 import PPO

from ems_gym import DiscreteActions, LevelActions, ShapedReward, Site, Tariff, load_results
from ems_gym.loading.open_sites import cached_site_path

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
PEAKS_TOML = """\
[battery]
capacity_kwh = 8
max_charge_kw = 3
max_discharge_kw = 4
charge_efficiency = 0.94
discharge_efficiency = 0.89
reserve_kwh = 1
standby_kw = 0.02
battery_export = false

[grid]
curtail = true

[tariff]
buy = 0.25
sell = 0.06
daily_charge = 0.4
monthly_charge = 5
holidays = "FR"
currency = "EUR"

[[tariff.periods]]
add = 0.1
sell = 0.12
hours = "mon-fri 17:00-21:00"

[[tariff.peaks]]
per_kw = 8
hours = "07:00-22:00"

[[tariff.peaks]]
steps = [[2, 10], [5, 25]]
top_days = 3

[data]
files = ["site.csv"]
tz = "Europe/Paris"
"""
TRAINING_STEPS = {"ppo": 60_000, "dqn": 30_000, "sac": 15_000, "gradient": 200_000}
EPISODE = "--start 2023-03-25 --days 5"
COMMANDS = [
    f"compare site.csv {EPISODE} -c rule",
    f"compare home.toml {EPISODE} -c rule",
    f"compare site.csv {EPISODE} -c agent:path=trained-ppo.zip -c agent:path=trained-dqn.zip -c agent:path=plain.zip",
    f"compare site.csv {EPISODE} -c agent:path=trained-gradient.zip -c agent:path=trained-sac.zip",
    f"compare site.csv {EPISODE} -c agent:path=levels.zip",
    f"compare peaks.toml {EPISODE} -c rule -c timer",
    f"compare site.csv {EPISODE} -c mpc:forecaster=issued.csv",
]
FOLDERS = ("one-site", "study", "peaks", "bench")
SIZE_COMMAND = "size site.csv --capacities 4,9 --fixed-cost 300 --cost-per-kwh 100 --out sizes"
BENCH_COMMAND = "bench solar-home-v1 -c rule -c timer --seeds 2 --out bench"
DECIDE_COMMAND = "decide live.csv --energy-kwh 4 -c rule --now 2023-03-27T18:01"


def ems_gym(words):
    return subprocess.run([sys.executable, "-m", "ems_gym", *words.split()], stdout=subprocess.PIPE, text=True).stdout


def small_site(seed):
    """Four weeks across a clock change, which remember their market prices."""
    frame = Site.demo(seed).frame["2023-03-02":"2023-03-29"].resample("1h").mean().round(3)
    return Site(Tariff(markup=0.02, sell=0.04).apply(Site(frame)).frame.round(3))


def issued_forecasts(frame):
    """At each midnight of the episode, the readings of two days earlier as a forecast for the next two days."""
    earlier = frame[["load_kw", "pv_kw"]].shift(48, freq="1h").rename_axis("time")
    midnights = pd.date_range("2023-03-25", periods=5, tz=frame.index.tz)
    return pd.concat({midnight: earlier[midnight:].head(48) for midnight in midnights}, names=["issued"])


def write_cache():
    """Synthetic readings in place of the task's site, because measured data may not be committed."""
    os.environ.update(EMS_GYM_CACHE="cache", EMS_GYM_DATA_URL="unset://nothing-is-downloaded")
    index = pd.date_range("2011-11-22", "2011-12-30", freq="1h", tz="Australia/Sydney", inclusive="left")
    frame = Site.demo().frame.resample("1h").mean().round(3).head(len(index))
    Site(frame.set_axis(index)).write(cached_site_path("sydney"))


def stored_figures(folder):
    result = load_results(folder)
    sums = {
        site: {name: one.trace(name).sum().to_dict() for name in one.daily_savings}
        for site, one in getattr(result, "comparisons", {"": result}).items()
    }
    return {"summary": result.summary(), "trace_sums": sums}


def remove_local_paths():
    """The traceback of a failed run names the checkout, which means nothing on another machine."""
    checkout = f"{Path(__file__).resolve().parents[2]}/"
    for file in Path().rglob("*.json"):
        file.write_text(file.read_text().replace(checkout, ""))
    for file in Path().glob("*/runs/*.npz"):
        arrays = dict(np.load(file))
        if checkout in arrays["facts"].item():
            np.savez_compressed(file, **arrays | {"facts": arrays["facts"].item().replace(checkout, "")})


def pin():
    small_site(0).write("site.csv")
    small_site(1).write("other.csv")
    Path("home.toml").write_text(TOML)
    Path("peaks.toml").write_text(PEAKS_TOML)
    issued_forecasts(small_site(0).frame).to_csv("issued.csv")
    live = small_site(0).frame[:"2023-03-28"]
    live.loc["2023-03-27 18:00":, ["load_kw", "pv_kw"]] = None
    live["2023-03-20":].to_csv("live.csv")
    write_cache()
    for algorithm, steps in TRAINING_STEPS.items():
        ems_gym(f"train site.csv --algorithm {algorithm} --until 2023-03-25 --steps {steps} -o trained-{algorithm}.zip")
    env = gym.make("EMS-v0", site=Site.read("site.csv"), dates=(None, "2023-03-25"), days=2)
    PPO("MlpPolicy", env, n_steps=256, policy_kwargs={"net_arch": [16]}, seed=0).learn(2048).save("plain.zip")
    env = gym.make("EMS-v0", site="site.csv", dates=(None, "2023-03-25"), days=2, observation_version=2)
    env = ShapedReward(DiscreteActions(LevelActions(env), [[0, -1, -1], [0.2, 0, -1], [-0.2, 1, 1]]))
    PPO("MlpPolicy", env, n_steps=256, policy_kwargs={"net_arch": [16]}, seed=0).learn(2048).save("levels.zip")
    Path("spec.json").write_text(env.spec.to_json() + "\n")
    # The agent refuses the TOML file's battery, so that the first folder also holds a failed run.
    ems_gym(f"compare home.toml {EPISODE} -c rule -c mpc -c agent:path=plain.zip --seeds 2 --out one-site")
    ems_gym(f"compare site.csv other.csv {EPISODE} -c rule -c vppha -c sdp --out study")
    ems_gym(f"compare peaks.toml {EPISODE} -c timer -c sdp --out peaks")
    ems_gym(BENCH_COMMAND)
    ems_gym(SIZE_COMMAND)

    env = gym.make("EMS-v0", site=Site.read("site.csv"), start="2023-03-25", days=2, prices="day-ahead")
    observations = [env.reset(seed=0)[0], *(env.step([0.1])[0] for _ in range(36))]
    env_2 = gym.make("EMS-v0", site="site.csv", start="2023-03-25", days=2, tariff=Tariff.read("peaks.toml"))
    env_2.reset(seed=0)
    observations_2 = [(env_2.step([0.1]), env_2.unwrapped.view.observation_2)[1] for _ in range(36)]
    figures = {
        "site_digest": Site.read("site.csv").digest,
        "commands": {words: json.loads(ems_gym(f"{words} --json")) for words in COMMANDS},
        "folders": {name: stored_figures(name) for name in FOLDERS},
        "size_command": SIZE_COMMAND,
        "bench_command": BENCH_COMMAND,
        "decisions": {DECIDE_COMMAND: json.loads(ems_gym(f"{DECIDE_COMMAND} --json"))},
        "observation_names": env.observation_space.names,
        "every_12th_observation": [observation.tolist() for observation in observations[::12]],
        "every_12th_observation_2": [observation.tolist() for observation in observations_2[::12]],
    }
    Path("figures.json").write_text(json.dumps(figures, indent=1) + "\n")
    Path("interface.json").write_text(json.dumps(interface()) + "\n")
    # Nothing reads the pages back, and each holds five megabytes of Plotly.
    for unused in [Path("other.csv"), *Path().glob("*.png"), *Path().rglob("*.html"), *Path("cache").rglob("*.npz")]:
        unused.unlink()
    remove_local_paths()


if __name__ == "__main__":
    Path(sys.argv[1]).mkdir()
    os.chdir(sys.argv[1])
    pin()

"""Print the steps per second of storage-node-env on a CSV file.

``speed.py`` runs this script in a separate virtual environment.
"""

import sys
import time

import gymnasium as gym
import storage_node_env  # noqa: F401

BATTERY = {
    "capacity": 13,
    "dod_max": 100,
    "power_charge_max": 7.2,
    "power_discharge_max": 8,
    "efficiency_charge": 0.9,
    "efficiency_discharge": 0.9,
}
"""The default battery of ems-gym, in the format of storage-node-env."""

env = gym.make(
    "storage_node_env/EnergyStorage-v0",
    node_type="prosumer",
    csv_path=sys.argv[1],
    battery_config=BATTERY,
    delta_t=1 / 6,
)
actions, rates = [env.action_space.sample() for _ in range(4000)], []
for _ in range(5):
    env.reset(seed=0)
    began = time.perf_counter()
    for action in actions:
        env.step(action)
    rates.append(len(actions) / (time.perf_counter() - began))
print(max(rates))

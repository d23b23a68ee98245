"""The learned policy in NumPy, and its file: an archive of plain arrays, with no pickle."""

import io
import json
import zipfile
from typing import Any, NamedTuple

import numpy as np

from controllers.rl.gradient.aims import Outputs, aims_of, free_peak_kw, wanted_kwh
from ems_gym.env.level_actions import Moment, energy_in, plain_action
from ems_gym.errors import InputError
from ems_gym.model.battery import Battery
from ems_gym.view.observation_2 import NAMES

FORMAT_VERSION = 1
_ABOUT = "ems_gym_network"
_MOST_BYTES = 100_000_000


class Network(NamedTuple):
    provenance: dict[str, Any]
    inputs: np.ndarray
    """The entries of observation 2 that it reads."""
    layers: list[tuple[np.ndarray, np.ndarray]]
    """The weights and the biases of each. Between them stands the sigmoid linear unit."""

    def actions(self, observations: np.ndarray, battery: Battery) -> np.ndarray:
        """The actions of ``EMS-v0`` for one observation, or for a row of them."""
        observations = observations.astype(float)
        values = observations[..., self.inputs]
        for weights, biases in self.layers[:-1]:
            values = (values @ weights + biases) / 2
            values = values + values * np.tanh(values)
        outputs = Outputs(*(values @ self.layers[-1][0] + self.layers[-1][1]).T)
        moment, energy_kwh = Moment.of(observations, battery), energy_in(observations, battery)
        is_measured = self.provenance["information"] == "hazard-decision"
        aims = aims_of(outputs, moment, free_peak_kw(observations, moment), battery, is_measured, np)
        return plain_action((wanted_kwh(aims, energy_kwh, np) - energy_kwh) / moment.step_hours, battery)

    def archive(self) -> bytes:
        about = {"format_version": FORMAT_VERSION, "layers": len(self.layers), "provenance": self.provenance}
        arrays: dict[str, Any] = {_ABOUT: np.array(json.dumps(about)), "inputs": self.inputs}
        for at, (weights, biases) in enumerate(self.layers):
            arrays |= {f"weights_{at}": weights, f"biases_{at}": biases}
        buffer = io.BytesIO()
        np.savez(buffer, **arrays)
        return buffer.getvalue()


def network_in(archive: bytes, name: str) -> Network | None:
    """``None`` if the archive is of another kind."""
    try:
        members = {one.filename: one.file_size for one in zipfile.ZipFile(io.BytesIO(archive)).infolist()}
    except zipfile.BadZipFile:
        return None
    if f"{_ABOUT}.npy" not in members:
        return None
    try:
        if sum(members.values()) > _MOST_BYTES:
            raise ValueError(f"it unpacks to more than {_MOST_BYTES:,} bytes")
        return _read(np.load(io.BytesIO(archive), allow_pickle=False), name)
    except InputError:
        raise
    except (KeyError, ValueError, TypeError, IndexError, zipfile.BadZipFile) as error:
        raise InputError(f"{name} is a damaged agent: {error}. Train it anew.") from None


def _read(arrays: Any, name: str) -> Network:
    about = json.loads(str(arrays[_ABOUT]))
    if about["format_version"] != FORMAT_VERSION:
        raise InputError(
            f"{name} is an agent of format {about['format_version']}, and this release reads {FORMAT_VERSION}. "
            "Upgrade ems-gym."
        )
    layers = [(arrays[f"weights_{at}"], arrays[f"biases_{at}"]) for at in range(about["layers"])]
    network = Network(about["provenance"], arrays["inputs"], layers)
    if not np.isfinite(network.actions(np.zeros(len(NAMES)), Battery())):
        raise ValueError("its weights are not finite")
    return network

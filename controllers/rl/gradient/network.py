"""The gradient learner's trained policy in NumPy, and its file format: an archive of plain arrays with no pickle."""

import io
import json
import zipfile
from typing import Any, NamedTuple

import numpy as np

from controllers.rl.gradient.targets import PolicyOutputs, band_levels, energy_targets, target_energy_kwh
from ems_gym.env.level_actions import DecodedObservation, decode_usable_energy, free_peak_kw, power_to_action
from ems_gym.errors import InputError
from ems_gym.model.battery import Battery
from ems_gym.view.observation_2 import NAMES

FORMAT_VERSIONS = {"power": 1, "band": 2}
"""The format version of a gradient learner's agent file, by the control for which the network was trained."""
_METADATA_KEY = "ems_gym_network"
"""The name of the archive entry that holds JSON metadata and identifies a file as a gradient-learner agent."""
_MAX_UNPACKED_BYTES = 100_000_000
"""The maximum uncompressed size of a gradient-learner agent file, in bytes. A larger file is refused as damaged."""


class PolicyNetwork(NamedTuple):
    """A policy network from the gradient learner, which runs in NumPy and records what it was trained on."""

    provenance: dict[str, Any]
    inputs: np.ndarray
    """The indices of the entries of observation version 2 that the network reads."""
    layers: list[tuple[np.ndarray, np.ndarray]]
    """The weights and biases of each layer. The activation between layers is the sigmoid linear unit (SiLU)."""

    @property
    def control(self) -> str:
        """The control for which the network was trained: "power" or "band"."""
        return self.provenance.get("control", "power")

    def actions(self, observations: np.ndarray, battery: Battery) -> np.ndarray:
        """Evaluate the policy network, and return the ``EMS-v0`` action for one observation or for each of a batch."""
        observations = observations.astype(float)
        values = observations[..., self.inputs]
        for weights, biases in self.layers[:-1]:
            values = (values @ weights + biases) / 2
            values = values + values * np.tanh(values)
        outputs = (values @ self.layers[-1][0] + self.layers[-1][1]).T
        moment, energy_kwh = DecodedObservation.of(observations, battery), decode_usable_energy(observations, battery)
        free_kw, is_measured = free_peak_kw(observations, moment), self.provenance["information"] == "hazard-decision"
        if self.control == "band":
            return band_levels(outputs, moment, free_kw, battery, np).actions(observations, moment.step_hours, battery)
        targets = energy_targets(PolicyOutputs(*outputs), moment, free_kw, battery, is_measured, np)
        return power_to_action((target_energy_kwh(targets, energy_kwh, np) - energy_kwh) / moment.step_hours, battery)

    def archive(self) -> bytes:
        """Serialise the policy network and its provenance, and return the bytes of a NumPy ``.npz`` archive."""
        metadata = {
            "format_version": FORMAT_VERSIONS[self.control],
            "layers": len(self.layers),
            "provenance": self.provenance,
        }
        arrays: dict[str, Any] = {_METADATA_KEY: np.array(json.dumps(metadata)), "inputs": self.inputs}
        for index, (weights, biases) in enumerate(self.layers):
            arrays |= {f"weights_{index}": weights, f"biases_{index}": biases}
        buffer = io.BytesIO()
        np.savez(buffer, **arrays)
        return buffer.getvalue()


def load_network(archive: bytes, name: str) -> PolicyNetwork | None:
    """Load a gradient-learner network from an agent file's bytes, or return ``None`` for any other kind of file.

    A damaged file raises `InputError`.
    """
    try:
        members = {member.filename: member.file_size for member in zipfile.ZipFile(io.BytesIO(archive)).infolist()}
    except zipfile.BadZipFile:
        return None
    if f"{_METADATA_KEY}.npy" not in members:
        return None
    try:
        if sum(members.values()) > _MAX_UNPACKED_BYTES:
            raise ValueError(f"it unpacks to more than {_MAX_UNPACKED_BYTES:,} bytes")
        return _network_from_arrays(np.load(io.BytesIO(archive), allow_pickle=False), name)
    except InputError:
        raise
    except (KeyError, ValueError, TypeError, IndexError, zipfile.BadZipFile) as error:
        raise InputError(f"{name} is a damaged agent: {error}. Train it again.") from None


def _network_from_arrays(arrays: Any, name: str) -> PolicyNetwork:
    """Build a policy network from an agent file's arrays, checking the format version and that its output is finite."""
    metadata = json.loads(str(arrays[_METADATA_KEY]))
    version, control = metadata["format_version"], metadata.get("provenance", {}).get("control", "power")
    if version != FORMAT_VERSIONS.get(control):
        raise InputError(
            f"{name} is an agent of format {version} for {control} control, which this release cannot read. "
            "Upgrade ems-gym."
        )
    layers = [(arrays[f"weights_{index}"], arrays[f"biases_{index}"]) for index in range(metadata["layers"])]
    network = PolicyNetwork(metadata["provenance"], arrays["inputs"], layers)
    if not np.isfinite(network.actions(np.zeros(len(NAMES)), Battery())).all():
        raise ValueError("its weights are not finite")
    return network

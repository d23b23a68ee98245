"""Finding the runs in a result folder that a comparison may reuse. ``running/fingerprint.py`` states the rule."""

import uuid
import warnings
from collections.abc import Iterable, Mapping
from pathlib import Path

from ems_gym.errors import Notice
from ems_gym.policy import Policy
from ems_gym.results import folder
from ems_gym.results.scored_episode import EpisodeSpec
from ems_gym.running.fingerprint import fingerprint, installation_hash


def find_saved_runs(
    store: Path, specs: Iterable[EpisodeSpec], policies: Mapping[str, Policy], seeds: tuple[int, ...], resume: bool
) -> tuple[folder.RunKeys, set[str]]:
    """Return the key (file name) of every run in a comparison, and the set of keys whose saved runs can be reused.

    Without ``resume``, a policy with user code starts a new attempt, which gives its runs new keys. Earlier results
    therefore stay intact, and a later ``resume`` never mixes runs from before and after an edit.
    """
    installed, specs, attempts = installation_hash(), list(specs), folder.load_attempts(store)
    keys: folder.RunKeys = {spec.site: {} for spec in specs}
    reusable, resumed, repeated = set[str](), list[str](), list[str]()

    def keys_for(spec: EpisodeSpec, identity: str, attempt: str | None) -> list[str]:
        """Return the key of each seed's run for one episode, policy and attempt."""
        episode = spec.site, spec.data_sha256, spec.settings, spec.start, spec.days
        return [folder.hash_key(*episode, seed, identity, attempt, installed) for seed in seeds]

    for name, policy in policies.items():
        digest, has_user_code = fingerprint(policy)
        identity = folder.hash_key(name, digest)
        earlier = [key for spec in specs for key in keys_for(spec, identity, attempts.get(identity))]
        finished = {key for key in earlier if folder.load_successful_run(store, key)}
        if has_user_code and finished:
            (resumed if resume else repeated).append(name)
        if has_user_code and not (resume and identity in attempts):
            attempts[identity], finished = uuid.uuid4().hex, set()
            folder.save_attempts(store, attempts)
        reusable |= finished
        for spec in specs:
            keys[spec.site][name] = keys_for(spec, identity, attempts.get(identity))

    notes = {
        f"Reused {len(reusable)} of {len(specs) * len(policies) * len(seeds)} runs from {store}.": reusable,
        f"The saved runs of {', '.join(resumed)} were reused as you asked, without a check that your code and its data "
        "are unchanged.": resumed,
        f"The saved runs of {', '.join(repeated)} were not reused, because they involve your own code. If that is "
        "unchanged, reuse them with --resume (resume=True in Python).": repeated,
    }
    for text in (text for text, applies in notes.items() if applies):
        warnings.warn(text, Notice, stacklevel=5)
    return keys, reusable

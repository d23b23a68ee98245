"""Finding the runs in a result folder that a comparison may reuse. ``running/fingerprint.py`` states the rule."""

import uuid
import warnings
from collections.abc import Iterable, Mapping
from pathlib import Path

from ems_gym.errors import Notice
from ems_gym.policy import Policy
from ems_gym.results import folder
from ems_gym.results.scored_episode import Span
from ems_gym.running.fingerprint import fingerprint, installation


def find_saved_runs(
    store: Path, spans: Iterable[Span], policies: Mapping[str, Policy], seeds: tuple[int, ...], resume: bool
) -> tuple[folder.RunKeys, set[str]]:
    """Return the key under which each run is saved, and those keys whose runs are finished and may be reused.

    Without ``resume``, a policy with a user's code starts a new attempt, which gives its runs new keys. So earlier
    results stay intact, and a later ``resume`` never mixes runs from before and after an edit.
    """
    installed, spans, attempts = installation(), list(spans), folder.saved_attempts(store)
    keys: folder.RunKeys = {span.site: {} for span in spans}
    reusable, resumed, repeated = set[str](), list[str](), list[str]()

    def keys_for(span: Span, identity: str, attempt: str | None) -> list[str]:
        episode = span.site, span.data_sha256, span.settings, span.start, span.days
        return [folder.key_of(*episode, seed, identity, attempt, installed) for seed in seeds]

    for name, policy in policies.items():
        digest, has_user_code = fingerprint(policy)
        identity = folder.key_of(name, digest)
        earlier = [key for span in spans for key in keys_for(span, identity, attempts.get(identity))]
        finished = {key for key in earlier if folder.finished_run(store, key)}
        if has_user_code and finished:
            (resumed if resume else repeated).append(name)
        if has_user_code and not (resume and identity in attempts):
            attempts[identity], finished = uuid.uuid4().hex, set()
            folder.save_attempts(store, attempts)
        reusable |= finished
        for span in spans:
            keys[span.site][name] = keys_for(span, identity, attempts.get(identity))

    notes = {
        f"Reused {len(reusable)} of {len(spans) * len(policies) * len(seeds)} runs from {store}.": reusable,
        f"The saved runs of {', '.join(resumed)} were reused as you asked, without a check that your code and its data "
        "are unchanged.": resumed,
        f"The saved runs of {', '.join(repeated)} were not reused, because they involve your own code. If that is "
        "unchanged, reuse them with --resume (resume=True in Python).": repeated,
    }
    for text in (text for text, applies in notes.items() if applies):
        warnings.warn(text, Notice, stacklevel=5)
    return keys, reusable

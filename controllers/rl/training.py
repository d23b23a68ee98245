"""Training an agent with good defaults."""

import io
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from controllers.rl import stable_baselines
from controllers.rl.recipes import RECIPES
from controllers.rl.relative import RelativeActions
from ems_gym.data.clock import Date
from ems_gym.data.site import Site
from ems_gym.env.replay import Replay, Settings
from ems_gym.env.vector import EMSVectorEnv
from ems_gym.env.wrappers import VectorDiscreteActions, VectorShapedReward
from ems_gym.errors import InputError, check_choice, check_count
from ems_gym.evaluation.bound import perfect_foresight
from ems_gym.files import write_atomically

_CHECKPOINTS = 20
_VALIDATION_SPELLS, _SPELL_DAYS, _LEAST_DAYS = 6, 4, 6
_VARIANTS = 20


@dataclass
class Training:
    until: str
    curve: list[tuple[int, float]] = field(default_factory=list)
    """The steps and the validation score of each checkpoint."""
    interrupted: bool = False


@dataclass(frozen=True)
class _Split:
    """All of a site that the agent may see, as days to learn on and spells to validate on."""

    learning: Site
    seen: Site
    first: str
    spells: list[dict[str, Any]]
    last: str
    until: str


def train(
    sites: Sequence[Site],
    out: Path,
    *,
    algorithm: str = "ppo",
    until: Date | None = None,
    seed: int = 0,
    steps: int | None = None,
    progress: Callable[[float], None] = lambda share: None,
    **settings: Any,
) -> Training:
    """Learn on the days before ``until``, and save each checkpoint that is the best so far to ``out``."""
    recipe = RECIPES[check_choice("algorithm", algorithm, RECIPES)]
    library = stable_baselines()
    import torch

    from controllers.rl.vec_env import SB3VecEnv

    if out.is_dir():
        raise InputError(f"{out} is a folder. Give a file name, such as agent.zip.")
    steps = recipe.steps if steps is None else check_count("steps", steps)
    splits = [_split(site, until, Settings.of(**settings)) for site in sites]
    rng = np.random.default_rng(check_count("seed", seed, 0))
    variants = [one for split in splits for one in _variants(split.learning, max(1, _VARIANTS // len(splits)), rng)]

    def environment(count: int, site: Any, **episode: Any) -> Any:
        env = RelativeActions(EMSVectorEnv(count, site, **episode, **settings))
        return VectorDiscreteActions(env, recipe.levels) if recipe.levels else env

    env = VectorShapedReward(environment(recipe.environments, variants, dates=(None, None)))
    space: Any = env.single_observation_space
    space.provenance["dates"] = [[split.seen.name, split.first, split.last] for split in splits]
    episodes = [(split.seen, spell) for split in splits for spell in split.spells]
    checks = [environment(1, site, **days) for site, days in episodes]
    bounds = [perfect_foresight(site, **days, **settings) for site, days in episodes]
    possible = max(sum(bound.no_battery_bill - bound.bill for bound in bounds), 1e-9)
    model = getattr(library, recipe.algorithm)(
        "MlpPolicy", SB3VecEnv(env), seed=seed, device="cpu", **recipe.settings()
    )
    training = Training(max(split.until for split in splits))

    def checkpoint() -> None:
        score = sum(_saving(model, check) for check in checks) / possible
        if all(score > best for _, best in training.curve):
            buffer = io.BytesIO()
            model.save(buffer)
            write_atomically(out, buffer.getvalue())
        training.curve.append((model.num_timesteps, score))

    def on_step(*_: Any) -> bool:
        progress(min(model.num_timesteps / steps, 0.999))
        if len(training.curve) * max(steps / _CHECKPOINTS, 20_000) < model.num_timesteps - 20_000 < steps:
            checkpoint()
        return True

    threads = torch.get_num_threads()
    torch.set_num_threads(
        1
    )  # networks this small gain nothing from more, and a seed then means the same on any machine
    try:
        model.learn(steps, callback=on_step)
        checkpoint()
    except KeyboardInterrupt:
        training.interrupted = True
    finally:
        torch.set_num_threads(threads)
    return training


def _split(site: Site, until: Date | None, settings: Settings) -> _Split:
    replay = Replay(site, settings)
    end = replay.whole_days // 2 if until is None else replay.day_index("until", until)
    if not _LEAST_DAYS <= end <= replay.whole_days:
        raise InputError(
            f"Training needs at least {_LEAST_DAYS} days before --until, which must lie within the data: {replay.span}."
        )
    seen = site.frame.loc[lambda frame: frame.index < replay.time(int(replay.midnights[end]))]
    # The spells are spread out, since the last days alone may all be easy ones. In the data to learn on, each is
    # replaced by the days a week before it.
    count, length = min(max(end // 28, 1), _VALIDATION_SPELLS), min(_SPELL_DAYS, end // 4)
    starts = [end * (spell + 1) // count - length for spell in range(count)]
    learning = seen.copy()
    for start in starts:
        first, last = seen.index.searchsorted(
            [replay.time(int(replay.midnights[day])) for day in (start, start + length)]
        )
        back = (7 if start > 7 else length + 1) * 86_400 // site.step_seconds
        learning.iloc[first:last] = seen.iloc[first - back : last - back].to_numpy()
    spells = [{"start": replay.date(start), "days": length} for start in starts]
    return _Split(
        Site(learning, site.name), Site(seen, site.name), replay.date(0), spells, replay.date(end - 1), replay.date(end)
    )


def _variants(site: Site, count: int, rng: np.random.Generator) -> list[Site]:
    """The site, and others that pair its load with the prices and the sun of other training days, somewhat rescaled.

    Prices also move by up to two hours, and their daily swing is stretched.
    Without this, half a year is few enough days for a network to learn them by heart.
    """
    day, variants = 86_400 // site.step_seconds, [site]
    for _ in range(count - 1):
        frame = site.frame
        prices = ["buy_price", "sell_price"]
        shift = 7 * day * rng.integers(1 + len(frame) // (7 * day)) + rng.integers(-2, 3) * day // 24
        level = frame[prices].rolling(day, center=True, min_periods=1).mean()
        frame[prices] = np.roll(level + (frame[prices] - level) * rng.uniform(0.7, 1.8), shift, axis=0)
        frame["pv_kw"] = np.roll(frame["pv_kw"].to_numpy(), day * rng.integers(-40, 41)) * rng.uniform(0.7, 1.2)
        frame["load_kw"] *= rng.uniform(0.8, 1.25)
        variants.append(Site(frame, site.name))
    return variants


def _saving(model: Any, env: Any) -> float:
    observations, _ = env.reset(seed=0)
    saving, ended = 0.0, [False]
    while not ended[0]:
        observations, _, _, ended, info = env.step(model.predict(observations, deterministic=True)[0])
        saving += float(info["saving"][0])
    return saving

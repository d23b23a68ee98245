"""Executing every combination of site, policy and seed in a comparison, with only a few sites in memory at once."""

from collections import Counter
from collections.abc import Callable, Iterator, Mapping
from concurrent.futures import Executor
from contextlib import closing
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path

from ems_gym.data.site import Site
from ems_gym.errors import InputError, notify
from ems_gym.jobs.interference import InterferenceCheck
from ems_gym.jobs.reuse import find_saved_runs
from ems_gym.policy import Policy, check_control
from ems_gym.results import folder
from ems_gym.results.comparison import Comparison, add_policy_note, build_comparison
from ems_gym.results.scored_episode import EpisodeSpec, ScoredEpisode
from ems_gym.results.scoring import score_runs
from ems_gym.running.run import Run, RunSpec
from ems_gym.running.workers import ExecutorLostError, Job, run_in_this_process, run_on_executor, run_on_processes
from ems_gym.support.clock import Date
from ems_gym.support.spill_file import SpillFile, StoredValue
from ems_gym.view.settings import Settings

Progress = Callable[[str, float], None]
"""A callback that takes a policy's name and the share of its work that is done, from 0 to 1."""
PolicySeed = tuple[str, int]
"""A policy's name and a seed, which identify one run on a site."""


@dataclass
class _SiteInProgress:
    """A site whose runs are in progress, with its data and the runs that have finished so far."""

    episode_spec: EpisodeSpec
    site: Site
    runs: dict[PolicySeed, Run] = field(default_factory=dict)
    reused: int = 0

    @cached_property
    def episode(self) -> ScoredEpisode:
        """The site's episode with its perfect-foresight plan, which is solved on first access."""
        return ScoredEpisode.from_spec(self.episode_spec, self.site)

    def run_spec(self, seed: int) -> RunSpec:
        """Return the `RunSpec` for running a policy on this site's episode with one seed."""
        return RunSpec(self.site, self.episode_spec.settings, self.episode_spec.start, self.episode_spec.days, seed)


class ComparisonRunner:
    """A runner that executes and scores every combination of site, policy and seed in a comparison.

    Sites are added one by one, and validated before any is run. Given a result folder as ``store``, runs are saved and
    reused.
    """

    def __init__(
        self, policies: Mapping[str, Policy], seeds: tuple[int, ...], store: Path | None, resume: bool = False
    ) -> None:
        self._policies, self._seeds, self.store = policies, seeds, store
        self._policy_seeds = [(name, seed) for name in policies for seed in seeds]
        self._sites: dict[str, tuple[EpisodeSpec, StoredValue[Site]]] = {}
        self._resume = resume
        self._saved: set[str] = set()
        """The keys of the runs that can be reused from the result folder."""
        self._done: Counter[str] = Counter()
        self._comparisons: dict[str, Comparison] = {}
        self.keys: folder.RunKeys = {}

    def __len__(self) -> int:
        return len(self._sites)

    def add(self, site: StoredValue[Site], settings: Settings, start: Date | None, days: int | None) -> None:
        """Validate a site's episode and add it to the comparison, appending a number to its name if that is taken."""
        for policy in self._policies.values():
            check_control(policy, settings.control)
        name = site.get().name
        while name in self._sites:
            name = f"{name} ({len(self._sites) + 1})"
        self._sites[name] = EpisodeSpec.of(name, site.get(), settings, start, days), site

    def run(self, jobs: int, executor: Executor | None, progress: Progress | None) -> dict[str, Comparison]:
        """Run every policy on every site and seed, and return each site's `Comparison` by site name.

        With a result folder and several sites, the traces are kept on disk.
        """
        self._shelf = SpillFile(self.store) if self.store and len(self._sites) > 1 else None
        self._interference = InterferenceCheck(self._policies)
        if self.store:
            self._find_saved(self.store)
        total = len(self._sites) * len(self._policy_seeds)

        def report_progress(name: str, run_share: float = 0.0) -> None:
            """Pass the finished share of one policy's runs to the progress callback, if there is one."""
            if progress:
                progress(name, (self._done[name] + run_share) / (len(self._sites) * len(self._seeds)))

        for name in self._policies:
            report_progress(name)
        if executor is not None:
            finished = run_on_executor(executor, self._generate_jobs(on_workers=True))
        elif jobs > 1:
            processes = max(1, min(jobs, total - len(self._saved)))
            finished = run_on_processes(self._generate_jobs(on_workers=True), processes)
        else:
            finished = run_in_this_process(
                self._generate_jobs(on_workers=False), lambda tag, share: report_progress(tag[1][0], share)
            )
        try:
            with closing(finished):
                for ((site, policy_seed), _, _), run in finished:
                    self._record_run(site, policy_seed, run)
                    report_progress(policy_seed[0])
        except ExecutorLostError as error:
            advice = (
                f"They are saved in {self.store}: once it is back, the same command resumes from them. "
                "For a policy with your own code, add --resume."
                if self.store
                else "To resume from finished runs next time, give a folder with --out (out= in Python)."
            )
            done = self._done.total()
            raise InputError(f"Lost the scheduler or executor after {done} of {total} runs. {advice}") from error
        for name, text in self._interference.findings():
            notify(f"{name}: {text}")
            for comparison in self._comparisons.values():
                add_policy_note(comparison, name, text)
            if self.store:  # so that the note is not lost when these runs are resumed
                for key in (key for site in self.keys.values() for key in site[name]):
                    folder.add_run_note(self.store, key, text)
        return {name: self._comparisons[name] for name in self._sites}

    def _find_saved(self, store: Path) -> None:
        """Assign every run its key in the result folder, and count the saved runs that can be reused as done."""
        episode_specs = (episode_spec for episode_spec, _ in self._sites.values())
        self.keys, self._saved = find_saved_runs(store, episode_specs, self._policies, self._seeds, self._resume)
        for name in self._policies:
            self._done[name] = sum(key in self._saved for site in self.keys.values() for key in site[name])

    def _run_key(self, site: _SiteInProgress, policy_seed: PolicySeed) -> str:
        """Return the key (file name) of the run for one site, policy and seed in the result folder."""
        return self.keys[site.episode_spec.site][policy_seed[0]][self._seeds.index(policy_seed[1])]

    def _generate_jobs(self, on_workers: bool) -> Iterator[Job[tuple[_SiteInProgress, PolicySeed]]]:
        """Yield a job for every run that cannot be reused, loading one site at a time and solving its bound.

        Workers get the last policy first, because slow policies tend to be listed last. They run while this process
        solves the perfect-foresight bound.
        """
        for episode_spec, stored_site in self._sites.values():
            site = _SiteInProgress(episode_spec, stored_site.get())
            if self.store:
                self._load_saved_runs(site, self.store)
            missing = [policy_seed for policy_seed in self._policy_seeds if policy_seed not in site.runs]
            if not missing:
                self._score_site(site)
            if not on_workers:
                _ = site.episode
            for policy_seed in reversed(missing) if on_workers else missing:
                yield (site, policy_seed), site.run_spec(policy_seed[1]), self._policies[policy_seed[0]]
            _ = site.episode

    def _load_saved_runs(self, site: _SiteInProgress, store: Path) -> None:
        """Load a site's reusable runs from the result folder, so that they are not run again."""
        for policy_seed in self._policy_seeds:
            if self._run_key(site, policy_seed) not in self._saved:
                continue
            if run := folder.load_successful_run(store, self._run_key(site, policy_seed)):
                site.runs[policy_seed] = run
                site.reused += 1
                self._interference.record(policy_seed[0], site.episode_spec.site, site.run_spec(policy_seed[1]), run)
            else:  # the file was removed after it was found
                self._done[policy_seed[0]] -= 1

    def _record_run(self, site: _SiteInProgress, policy_seed: PolicySeed, run: Run) -> None:
        """Record a finished run, save it to the result folder if there is one, and score its site once complete."""
        name = policy_seed[0]
        if self.store:
            folder.save_run(self.store, self._run_key(site, policy_seed), run)
        self._interference.record(name, site.episode_spec.site, site.run_spec(policy_seed[1]), run)
        site.runs[policy_seed] = run
        self._done[name] += 1
        if len(site.runs) == len(self._policy_seeds):
            self._score_site(site)

    def _score_site(self, site: _SiteInProgress) -> None:
        """Score all the finished runs of one site, and store the resulting `Comparison`."""
        runs = {name: [site.runs[name, seed] for seed in self._seeds] for name in self._policies}
        figures = score_runs(site.episode, runs)
        self._comparisons[site.episode_spec.site] = build_comparison(
            site.episode, self._seeds, runs, figures, site.reused, self._shelf
        )

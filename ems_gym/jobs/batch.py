"""The runs of a comparison: sites times policies times seeds, with only a few sites in memory at once."""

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
from ems_gym.policy import Policy
from ems_gym.results import folder
from ems_gym.results.comparison import Comparison, add_policy_note, comparison_of
from ems_gym.results.scored_episode import Episode, Span
from ems_gym.results.scoring import score
from ems_gym.running.run import Run, RunSpec
from ems_gym.running.workers import ExecutorLostError, Job, run_here, run_on, run_on_processes
from ems_gym.support.clock import Date
from ems_gym.support.spill_file import Kept, Shelf
from ems_gym.view.settings import Settings

Progress = Callable[[str, float], None]
Cell = tuple[str, int]
"""A policy's name and a seed."""


@dataclass
class _OpenSite:
    """A site whose runs are under way."""

    span: Span
    site: Site
    runs: dict[Cell, Run] = field(default_factory=dict)
    reused: int = 0

    @cached_property
    def episode(self) -> Episode:
        return Episode.on(self.span, self.site)

    def run_spec(self, seed: int) -> RunSpec:
        """Describe the run of this site's episode with one seed."""
        return RunSpec(self.site, self.span.settings, self.span.start, self.span.days, seed)


class Batch:
    """Sites are added one by one, and checked before any is run. With a ``store``, runs are saved and reused."""

    def __init__(
        self, policies: Mapping[str, Policy], seeds: tuple[int, ...], store: Path | None, resume: bool = False
    ) -> None:
        self._policies, self._seeds, self.store = policies, seeds, store
        self._cells = [(name, seed) for name in policies for seed in seeds]
        self._sites: dict[str, tuple[Span, Kept[Site]]] = {}
        self._resume = resume
        self._saved: set[str] = set()
        """The keys of the runs that the store holds."""
        self._done: Counter[str] = Counter()
        self._comparisons: dict[str, Comparison] = {}
        self.keys: folder.RunKeys = {}

    def __len__(self) -> int:
        return len(self._sites)

    def add(self, site: Kept[Site], settings: Settings, start: Date | None, days: int | None) -> None:
        """Sites that share a name get a number."""
        name = site.get().name
        while name in self._sites:
            name = f"{name} ({len(self._sites) + 1})"
        self._sites[name] = Span.of(name, site.get(), settings, start, days), site

    def run(self, jobs: int, executor: Executor | None, progress: Progress | None) -> dict[str, Comparison]:
        """Each site's results. A study that is saved keeps its traces on disk."""
        self._shelf = Shelf(self.store) if self.store and len(self._sites) > 1 else None
        self._interference = InterferenceCheck(self._policies)
        if self.store:
            self._find_saved(self.store)
        total = len(self._sites) * len(self._cells)

        def report(name: str, share_of_a_run: float = 0.0) -> None:
            if progress:
                progress(name, (self._done[name] + share_of_a_run) / (len(self._sites) * len(self._seeds)))

        for name in self._policies:
            report(name)
        if executor is not None:
            finished = run_on(executor, self._jobs(elsewhere=True))
        elif jobs > 1:
            processes = max(1, min(jobs, total - len(self._saved)))
            finished = run_on_processes(self._jobs(elsewhere=True), processes)
        else:
            finished = run_here(self._jobs(elsewhere=False), lambda tag, share: report(tag[1][0], share))
        try:
            with closing(finished):
                for ((site, cell), _, _), run in finished:
                    self._take(site, cell, run)
                    report(cell[0])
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
        return {name: self._comparisons[name] for name in self._sites}

    def _find_saved(self, store: Path) -> None:
        """Give every run its key in the result folder, and count those that can be reused as done."""
        spans = (span for span, _ in self._sites.values())
        self.keys, self._saved = find_saved_runs(store, spans, self._policies, self._seeds, self._resume)
        for name in self._policies:
            self._done[name] = sum(key in self._saved for site in self.keys.values() for key in site[name])

    def _key(self, site: _OpenSite, cell: Cell) -> str:
        return self.keys[site.span.site][cell[0]][self._seeds.index(cell[1])]

    def _jobs(self, elsewhere: bool) -> Iterator[Job[tuple[_OpenSite, Cell]]]:
        """Workers get the last policy first, as slow ones tend to be listed late, and run while the bound is found."""
        for span, kept in self._sites.values():
            site = _OpenSite(span, kept.get())
            if self.store:
                self._reuse(site, self.store)
            missing = [cell for cell in self._cells if cell not in site.runs]
            if not missing:
                self._close(site)
            if not elsewhere:
                _ = site.episode
            for cell in reversed(missing) if elsewhere else missing:
                yield (site, cell), site.run_spec(cell[1]), self._policies[cell[0]]
            _ = site.episode

    def _reuse(self, site: _OpenSite, store: Path) -> None:
        for cell in self._cells:
            if self._key(site, cell) not in self._saved:
                continue
            if run := folder.finished_run(store, self._key(site, cell)):
                site.runs[cell] = run
                site.reused += 1
                self._interference.record(cell[0], site.run_spec(cell[1]), run)
            else:  # its file has gone since it was found
                self._done[cell[0]] -= 1

    def _take(self, site: _OpenSite, cell: Cell, run: Run) -> None:
        name = cell[0]
        if self.store:
            folder.save_run(self.store, self._key(site, cell), run)
        self._interference.record(name, site.run_spec(cell[1]), run)
        site.runs[cell] = run
        self._done[name] += 1
        if len(site.runs) == len(self._cells):
            self._close(site)

    def _close(self, site: _OpenSite) -> None:
        runs = {name: [site.runs[name, seed] for seed in self._seeds] for name in self._policies}
        figures = score(site.episode, runs)
        self._comparisons[site.span.site] = comparison_of(
            site.episode, self._seeds, runs, figures, site.reused, self._shelf
        )

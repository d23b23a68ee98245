"""The ``ems-gym data`` command, which lists and downloads the open sites."""

from typing import Annotated

from typer import Option

from ems_gym.errors import check_choice


def data_command(
    fetch: Annotated[
        list[str] | None,
        Option(
            metavar="NAME", help="Download a task's sites, or one site, for use offline. Repeat the option for more."
        ),
    ] = None,
) -> None:
    """List the open data sites with their credits, terms and cache status, or download some for offline use."""
    from ems_gym.loading.open_sites import OPEN_DATASETS, cached_site_path

    if fetch:
        _download_sites(fetch)
        return
    for source in OPEN_DATASETS:
        names = source.sites
        cached = [path for path in map(cached_site_path, names) if path.exists()]
        if not cached:
            state = "Not downloaded yet."
        elif len(names) == 1:
            state = f"Cached at {cached[0]}"
        else:
            state = f"{len(cached)} of {len(names)} are cached in {cached[0].parent}"
        print(f"{', '.join(names)}\n  {source.what}.\n  {source.credit}\n  {state}\n")
    print("The first use of a name, as in `ems-gym compare seattle`, downloads it. `demo` is synthetic and built in.")


def _download_sites(names: list[str]) -> None:
    """Download the named open sites, and all sites of the named tasks, and print where they are cached."""
    from ems_gym.cli.loading import load_open_site
    from ems_gym.loading.open_sites import OPEN_SITES, cached_site_path
    from ems_gym.suite.tasks import TASKS

    sites: list[str] = []
    for name in names:
        check_choice("task or open site", name, [*TASKS, *OPEN_SITES])
        sites += TASKS[name].all_sites if name in TASKS else [name]
    for site in dict.fromkeys(sites):
        load_open_site(site)
    count, cache = len(set(sites)), cached_site_path(sites[0]).parent.parent
    print(f"{count} {'site is' if count == 1 else 'sites are'} in {cache}.")
    print("On another machine, copy that folder and name it in EMS_GYM_CACHE.")

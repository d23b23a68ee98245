"""What the benchmarks share: the sites, their episodes, and writing a table into the docs."""

import re
from collections.abc import Iterable, Sequence
from pathlib import Path

from ems_gym import Site
from ems_gym.data.open_sites import OPEN_SITES, open_site
from ems_gym.files import write_atomically

ROOT = Path(__file__).resolve().parent.parent
OUT = ROOT / "benchmarks" / "out"
LOCAL_SITES = ROOT.parent / "shared" / "data" / "sites"

EPISODES = {
    "seattle": ("2022-03-01", 300),
    "aargau": ("2019-03-01", 300),
    "london": ("2019-01-25", 730),
    "sydney": ("2011-11-01", 152),
}


def load_site(name: str) -> Site:
    """A site file, "demo", or an open site, which is downloaded unless a copy lies beside the checkout."""
    if name == "demo":
        return Site.demo()
    if name not in OPEN_SITES:
        return Site.read(name)
    local = LOCAL_SITES / f"{name}.csv.gz"
    return Site.read(local) if local.exists() else open_site(name)


def publish(page: str, name: str, headings: Sequence[str], rows: Iterable[Sequence[str]], write: bool) -> None:
    """Print a table and, if asked, put it between its markers in a page of the docs."""
    table = "\n".join(f"| {' | '.join(row)} |" for row in [headings, ["---"] * len(headings), *rows])
    print(f"\n{table}\n", flush=True)
    if write:
        path = ROOT / "docs" / page
        text, found = re.subn(
            rf"(<!-- {name} -->\n).*?(<!-- end -->)",
            lambda marks: f"{marks[1]}{table}\n{marks[2]}",
            path.read_text(),
            flags=re.S,
        )
        if not found:
            raise SystemExit(f"{path} has no marker <!-- {name} -->.")
        write_atomically(path, text)

"""``ems-gym data``."""


def command() -> None:
    """List the open sites, with their credits and terms."""
    from ems_gym.data.open_sites import OPEN_SITES, cached_path

    for name, site in OPEN_SITES.items():
        path = cached_path(name)
        state = f"Cached at {path}" if path.exists() else "Not downloaded yet."
        print(f"{name}\n  {site.what}.\n  {site.credit}\n  {state}\n")
    print("The first use of a name, as in `ems-gym compare seattle`, downloads it. `demo` is synthetic and built in.")

"""Recognise a site whose load and PV are really a meter's import and export."""

import numpy as np

from ems_gym.support.compiled import Floats


def holds_only_import_and_export(load_kw: Floats, pv_kw: Floats) -> bool:
    """Return whether load and PV seem to be a meter's import and export: the load is often 0 while there is PV."""
    is_sunny = pv_kw > 0
    return bool(is_sunny.any() and (load_kw > 0).any() and (load_kw[is_sunny] == 0).mean() > 0.25)


def load_vanishes_in_sunshine(load_kw: Floats, pv_kw: Floats) -> bool:
    """Return whether the load at the highest PV is under a quarter of that without PV, as a meter's import would be.

    This weaker sign also holds for long readings, which contain some import and some export.
    """
    is_dark = pv_kw <= 0
    if is_dark.all() or not is_dark.any():
        return False
    is_bright = pv_kw >= np.quantile(pv_kw[~is_dark], 0.75)
    return bool(np.median(load_kw[is_bright]) < 0.25 * np.median(load_kw[is_dark]))

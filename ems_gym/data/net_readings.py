"""Recognise a site whose load and PV are really a meter's import and export."""

from ems_gym.support.compiled import Floats


def holds_only_import_and_export(load_kw: Floats, pv_kw: Floats) -> bool:
    """Return whether load and PV seem to be a meter's import and export: the load is often 0 while there is PV."""
    is_sunny = pv_kw > 0
    return bool(is_sunny.any() and (load_kw > 0).any() and (load_kw[is_sunny] == 0).mean() > 0.25)

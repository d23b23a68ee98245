"""Summarise the simulation of one battery size as yearly figures: savings, energy, and typical days."""

from typing import Any

import pandas as pd

from ems_gym.errors import InputError
from ems_gym.model.physics import build_plant, export_limits
from ems_gym.results.annual import annualise, bill_by_month
from ems_gym.results.comparison import Comparison
from ems_gym.results.scoring import Row
from ems_gym.support.clock import row_seconds
from ems_gym.support.compiled import Floats

SEASONS = {"June to August": (6, 7, 8), "December to February": (12, 1, 2)}
"""The months of the two seasons for which a typical day is shown."""
_MIN_EXPORT_SHARE = 0.005
"""The share of the discharged energy that must go to the grid for a run to count as exporting from the battery."""


def no_battery_bills(plan: pd.DataFrame, result: Comparison) -> Floats:
    """Return a typical year's twelve monthly bills without a battery, given the trace of a comparison's plan."""
    return bill_by_month(plan["idle_bill"], plan["load_kw"] - plan["pv_kw"], result.settings)


def monthly_savings(result: Comparison) -> dict[str, Floats]:
    """Return the twelve monthly savings of a typical year, with the settlement, for each policy that did not fail."""
    before, savings = no_battery_bills(result.trace(), result), {}
    for policy, row in result.table.iterrows():
        if not isinstance(row["error"], str):
            trace = result.trace(policy)
            settled = trace["bill"] - row["settlement"] / len(trace)
            savings[policy] = before - bill_by_month(settled, trace["meter_kw"], result.settings)
    if not savings:
        raise InputError(
            f"No control could be run, since every policy failed. The first error was: {result.table['error'].iloc[0]}"
        )
    return savings


def _yearly_kwh(power_kw: pd.Series) -> float:
    """Return the yearly energy in kWh of the positive part of a series of powers."""
    return annualise(power_kw.clip(lower=0)) * row_seconds(power_kw) / 3600


def _meter_figures(load_kw: pd.Series, meter_kw: pd.Series) -> Row:
    """Return the yearly import and export in kWh, and the share of the load that is not imported, or ``None``."""
    yearly_load, import_kwh = annualise(load_kw) * row_seconds(load_kw) / 3600, _yearly_kwh(meter_kw)
    self_sufficiency = max(1 - import_kwh / yearly_load, 0.0) if yearly_load > 0 else None
    return {"self_sufficiency": self_sufficiency, "import_kwh": import_kwh, "export_kwh": _yearly_kwh(-meter_kw)}


def row_without_battery(tariff: str, result: Comparison) -> Row:
    """Build the result row for one tariff with no battery: its yearly bill, energy and self-sufficiency."""
    plan, settings = result.trace(), result.settings
    limits_kw = export_limits(build_plant(settings.battery, settings.grid, 1.0), plan["sell_price"].to_numpy())
    return {
        "tariff": tariff,
        "yearly_bill": float(no_battery_bills(plan, result).sum()),
        **_meter_figures(plan["load_kw"], (plan["load_kw"] - plan["pv_kw"]).clip(lower=-limits_kw)),
        "consumption_kwh": _yearly_kwh(plan["load_kw"]),
        "production_kwh": _yearly_kwh(plan["pv_kw"]),
    }


def row_for_size(tariff: str, result: Comparison, policy: str, savings: Floats) -> Row:
    """Build the result row for one battery size and tariff under one policy, given that policy's monthly savings."""
    battery, trace = result.settings.battery, result.trace(policy)
    return {
        "tariff": tariff,
        "capacity_kwh": battery.capacity_kwh,
        "yearly_saving": float(savings.sum()),
        "cycles": _yearly_kwh(-trace["power_kw"]) / battery.capacity_kwh,
        **_meter_figures(trace["load_kw"], trace["meter_kw"]),
        "yearly_bill": float((no_battery_bills(result.trace(), result) - savings).sum()),
        "policy": policy,
        "max_charge_kw": battery.max_charge_kw,
        "max_discharge_kw": battery.max_discharge_kw,
        "monthly_savings": savings.tolist(),
    }


def exports_from_battery(trace: pd.DataFrame) -> bool:
    """Return whether a run sends more than a trace of the battery's energy to the grid."""
    discharge_kw = -trace["power_kw"].clip(upper=0)
    return bool(
        discharge_kw.clip(upper=-trace["meter_kw"].clip(upper=0)).sum() > _MIN_EXPORT_SHARE * discharge_kw.sum()
    )


def typical_days(trace: pd.DataFrame) -> dict[str, dict[str, Any]]:
    """Return each hour's mean load, PV, battery power and meter power in kW, for each season that the run covers."""
    days = {}
    for season, months in SEASONS.items():
        rows = trace.loc[trace.index.month.isin(months), ["load_kw", "pv_kw", "power_kw", "meter_kw"]]
        if len(rows):
            days[season] = rows.groupby(rows.index.hour).mean().reindex(range(24)).ffill().bfill().to_dict("list")
    return days

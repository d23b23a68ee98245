"""The bill and the bound, from their definitions in the manual. They share no code with the package."""

import itertools

import numpy as np
import pandas as pd
from scipy.optimize import Bounds, LinearConstraint, milp


def within(charge, time):
    first, end = (int(text[:2]) for text in charge.hours.split("-"))
    in_hours = first <= time.hour < end if first < end else time.hour >= first or time.hour < end
    return in_hours and time.strftime("%a").lower() in charge.days


def months_of(index):
    """Each month's number, its steps, and the share of its days that they cover."""
    for month in dict.fromkeys(index.month):
        steps = np.flatnonzero(index.month == month)
        yield month, steps, len(set(index[steps].day)) / index[steps[0]].days_in_month


def fixed_charges(tariff, index):
    return tariff.daily_charge * len(set(index.date)) + tariff.monthly_charge * sum(one[2] for one in months_of(index))


def peak_fees(tariff, meter_kw):
    total = 0.0
    for charge, (month, steps, share) in itertools.product(tariff.peaks, list(months_of(meter_kw.index))):
        own = meter_kw.iloc[steps].clip(lower=0)
        own = own[[within(charge, time) for time in own.index]]
        peak = max(
            own.groupby(own.index.day).max().nlargest(charge.top_days).sum() / charge.top_days, charge.minimum_kw
        )
        fees = [fee for kw, fee in charge.steps or [] if peak <= kw + 1e-4] + [(charge.steps or [(0, 0)])[-1][1]]
        total += (month in charge.months) * share * (charge.per_kw * peak + fees[0])
    return total


def export_limits(frame, grid):
    limit = np.inf if grid.export_limit_kw is None else grid.export_limit_kw
    return np.where(grid.curtail & (frame["sell_price"] < 0), 0.0, limit)


def bill(frame, tariff, grid, draw_kw=0.0, hours=1.0):
    """Without wear. ``draw_kw`` is all that the battery adds to the load."""
    meter = pd.Series(np.maximum(frame["load_kw"] - frame["pv_kw"] + draw_kw, -export_limits(frame, grid)), frame.index)
    energy = hours * (frame["buy_price"] * meter.clip(lower=0) + frame["sell_price"] * meter.clip(upper=0)).sum()
    return energy + peak_fees(tariff, meter) + fixed_charges(tariff, frame.index)


class Model:
    def __init__(self):
        self.variables, self.rows = [], []

    def new(self, cost=0.0, low=0.0, high=np.inf, whole=False):
        self.variables.append((cost, low, high, whole))
        return len(self.variables) - 1

    def hold(self, terms, low, high):
        self.rows.append((terms, low, high))

    def least(self):
        cost, low, high, whole = np.array(self.variables, float).T
        matrix = np.zeros((len(self.rows), len(cost)))
        for row, (terms, _, _) in zip(matrix, self.rows, strict=True):
            row[list(terms)] = list(terms.values())
        rows = LinearConstraint(matrix, [row[1] for row in self.rows], [row[2] for row in self.rows])
        return milp(
            cost, integrality=whole, bounds=Bounds(low, high), constraints=rows, options={"mip_rel_gap": 1e-9}
        ).fun


def least_bill(frame, tariff, battery, grid, hours, final_kwh=None, either_or=False):
    """Flows in and out of the battery and the meter. With ``either_or``, neither runs both ways in one step."""
    model, imports = Model(), []
    energy = model.new(low=battery.start_kwh, high=battery.start_kwh)
    for row, export_limit in zip(frame.itertuples(), export_limits(frame, grid), strict=True):
        net = row.load_kw - row.pv_kw + battery.standby_kw
        room_in = max((grid.import_limit_kw or 99 if battery.grid_charging else 0) - net, 0)
        room_out = max((export_limit if battery.battery_export else 0) + net, 0)
        charge = model.new(high=min(battery.max_charge_kw, room_in * battery.charge_efficiency))
        discharge = model.new(
            hours * battery.wear_cost, high=min(battery.max_discharge_kw, room_out / battery.discharge_efficiency)
        )
        bought, sold = model.new(hours * row.buy_price), model.new(-hours * row.sell_price, high=export_limit)
        curtailed = model.new(high=max(-net - export_limit, 0))
        flows = {
            bought: 1,
            sold: -1,
            curtailed: -1,
            charge: -1 / battery.charge_efficiency,
            discharge: battery.discharge_efficiency,
        }
        model.hold(flows, net, net)
        before, energy = energy, model.new(low=battery.reserve_kwh, high=battery.capacity_kwh)
        model.hold({energy: 1, before: -1, charge: -hours, discharge: hours}, 0, 0)
        for one, other in [(charge, discharge), (bought, sold)] if either_or else []:
            side = model.new(high=1, whole=True)
            model.hold({one: 1, side: -20}, -np.inf, 0)
            model.hold({other: 1, side: 20}, -np.inf, 20)
        imports.append(bought)
    if final_kwh is not None:
        model.hold({energy: 1}, final_kwh, final_kwh)

    for charge, (month, steps, share) in itertools.product(tariff.peaks, list(months_of(frame.index))):
        if month in charge.months:
            peak, daily = model.new(share * charge.per_kw, charge.minimum_kw), {}
            for step in steps:
                if within(charge, time := frame.index[step]):
                    daily[time.day] = daily.get(time.day) or model.new()
                    model.hold({daily[time.day]: 1, imports[step]: -1}, 0, np.inf)
            for days in itertools.combinations(daily.values(), min(charge.top_days, len(daily))):
                model.hold({peak: charge.top_days} | dict.fromkeys(days, -1), 0, np.inf)
            if charge.steps:
                limits = [kw for kw, _ in charge.steps[:-1]] + [50]
                chosen = [model.new(share * fee, high=1, whole=True) for _, fee in charge.steps]
                model.hold(dict.fromkeys(chosen, 1), 1, 1)
                model.hold({peak: -1} | dict(zip(chosen, limits, strict=True)), 0, np.inf)
    return model.least() + fixed_charges(tariff, frame.index)


def worth(plant, cost_to_go):
    """The value of a kWh within each cell of a cost to go."""
    return -np.diff(cost_to_go) * (len(cost_to_go) - 1) / plant.usable_kwh


def follow_meter(frame, bands, battery, grid, energy_kwh):
    """Each reading's battery power, meter power and stored energy, under one band for each reading."""
    hours, rows = (frame.index[1] - frame.index[0]).total_seconds() / 3600, []
    for net, export_limit, band in zip(
        frame["load_kw"] - frame["pv_kw"], export_limits(frame, grid), bands, strict=True
    ):

        def power_for(meter, site=net + battery.standby_kw):
            draw = meter - site
            return draw * battery.charge_efficiency if draw > 0 else draw / battery.discharge_efficiency

        power = min(max(power_for(0), band.min_kw), band.max_kw)
        power = power if band.import_cap_kw is None else min(power, power_for(band.import_cap_kw))
        lowest = min(power_for(-export_limit if battery.battery_export else 0), 0)
        highest = max(power_for((grid.import_limit_kw or np.inf) if battery.grid_charging else 0), 0)
        power = max(power, lowest, -battery.max_discharge_kw, (battery.reserve_kwh - energy_kwh) / hours)
        power = min(power, highest, battery.max_charge_kw, (battery.capacity_kwh - energy_kwh) / hours)
        draw = power / battery.charge_efficiency if power > 0 else power * battery.discharge_efficiency
        energy_kwh += hours * power
        rows.append((power, max(net + battery.standby_kw + draw, -export_limit), energy_kwh))
    return pd.DataFrame(rows, frame.index, ["power_kw", "meter_kw", "energy_kwh"])


def bill_of_readings(frame, run, battery, tariff=None):
    """The bill of ``follow_meter``'s result, with wear, and with peaks over the tariff's own minutes."""
    hours, meter = (frame.index[1] - frame.index[0]).total_seconds() / 3600, run["meter_kw"]
    rate = frame["buy_price"] * meter.clip(lower=0) + frame["sell_price"] * meter.clip(upper=0)
    total = hours * (rate - battery.wear_cost * run["power_kw"].clip(upper=0)).sum()
    if tariff is None:
        return total
    if tariff.peaks and tariff.peaks[0].minutes:
        meter = (
            meter.resample("1min")
            .ffill()
            .reindex(pd.date_range(meter.index[0], periods=round(60 * hours * len(meter)), freq="1min"))
            .ffill()
        )
        meter = meter.resample(f"{tariff.peaks[0].minutes}min").mean()
    return total + peak_fees(tariff, meter) + fixed_charges(tariff, frame.index)

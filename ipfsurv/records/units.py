"""Records whose clocks have different units, such as follow-up in days beside age in years.

A cube has one unit of time, so that a hazard can be added up along any of its clocks. Where they differ, all are put
into years, as dates are.
"""

from dataclasses import replace

from ipfsurv.assumed import assume
from ipfsurv.cube import evidence
from ipfsurv.cube.breaks import check_breaks, depends_on_data
from ipfsurv.cube.meaning import IN_A_YEAR, converted
from ipfsurv.errors import DataError
from ipfsurv.io import columns
from ipfsurv.records.follow_up import window_edges
from ipfsurv.records.plan import Plan
from ipfsurv.wording import option


def _units_of_scales(plan: Plan) -> dict[str, str]:
    """Give the unit of each scale, or nothing if no unit was declared."""
    time_unit = plan.time_unit
    stated = {name: plan.declared.own_unit_of(name, column) for name, (column, _) in plan.scales.items()}
    if time_unit is None:
        if any(unit not in (None, "years") for unit in stated.values()):
            raise DataError(f"In {option('unit')}, give the unit of {plan.time!r} too.")
        return {}

    units = {}
    for name, (_, breaks) in plan.scales.items():
        kind = plan.kind_of(name) or evidence.kind_by_name(name)
        is_in_years = evidence.breaks_are_in_years(kind, check_breaks(breaks, name), time_unit)
        units[name] = stated[name] or ("years" if is_in_years else time_unit)
    return units


def in_one_unit(plan: Plan) -> Plan:
    """Return a plan whose clocks all have one unit. If that takes a change, it is years."""
    time_unit, units = plan.time_unit, _units_of_scales(plan)
    if time_unit is None or set(units.values()) <= {time_unit}:
        return plan

    of_follow_up = columns.named([plan.time, plan.entry, *plan.states.values()])
    divisors = dict.fromkeys(of_follow_up, IN_A_YEAR[time_unit])
    scales = {}
    for name, (column, edges) in plan.scales.items():
        scales[name] = (column, converted(check_breaks(edges, name), units[name], "years"))
        if column is not None:
            divisors[column] = IN_A_YEAR[units[name]]

    # These are divided just as the times are, so that a time that was on one stays on it.
    breaks, window = plan.breaks, plan.window
    if breaks is not None and not depends_on_data(breaks):
        breaks = check_breaks(breaks, plan.time_name) / IN_A_YEAR[time_unit]
    if window is not None:
        start, end = window_edges(window, dated=False)
        window = (start / IN_A_YEAR[time_unit], end / IN_A_YEAR[time_unit])
    return replace(plan, breaks=breaks, window=window, scales=scales, unit="years", divisors=divisors)


def note_change_of_unit(plan: Plan) -> None:
    """Warn of each scale that is taken to be in years, although the one unit that was declared is shorter."""
    for name, unit in _units_of_scales(plan).items():
        column, _ = plan.scales[name]
        if unit != plan.time_unit and plan.declared.own_unit_of(name, column) is None:
            assume(
                f"{name!r} is taken to be in years, and follow-up is put into years too",
                f"its breaks would make little sense in {plan.time_unit}",
                option("unit", {plan.time: plan.time_unit, name: unit}),
                warning=True,
            )

"""Records whose clocks have different units, such as follow-up in days beside age in years.

A cube has one unit of time, so that a hazard can be added up along any of its clocks. Where they differ, all are put
into years, as dates are.
"""

from dataclasses import replace

from ipfsurv.assumed import assume
from ipfsurv.cube import evidence
from ipfsurv.cube.breaks import check_breaks, depends_on_data
from ipfsurv.cube.meaning import per
from ipfsurv.errors import DataError
from ipfsurv.io import columns
from ipfsurv.records.follow_up import window_edges
from ipfsurv.records.plan import Plan
from ipfsurv.wording import option


def _units_of_scales(plan: Plan) -> dict[str, str]:
    """Give the unit of each scale, or nothing if no unit was declared."""
    time_unit = plan.time_unit
    if time_unit is None:
        return {}

    units = {}
    for name, (column, breaks) in plan.scales.items():
        kind = plan.kind_of(name) or evidence.kind_by_name(name)
        is_in_years = evidence.breaks_are_in_years(kind, check_breaks(breaks, name), time_unit)
        units[name] = plan.declared.own_unit_of(name, column) or ("years" if is_in_years else time_unit)
    return units


def in_one_unit(plan: Plan) -> Plan:
    """Return a plan whose times all have one unit: that of the exits if every scale has it too, and otherwise years."""
    time_unit, units = plan.time_unit, _units_of_scales(plan)
    if time_unit is None:
        if set(plan.declared.units.values()) - {"years"}:
            raise DataError(
                f"In {option('unit')}, give the unit of {plan.time!r} too. If it holds dates, time is in years: put "
                f"the other columns and their breaks into years, and leave out {option('unit')}."
            )
        return plan

    of_follow_up = columns.named([plan.time, plan.entry, plan.origin, *plan.states.values()])
    of_columns = {name: plan.declared.own_unit_of(name) or time_unit for name in of_follow_up}
    of_columns |= {column: units[name] for name, (column, _) in plan.scales.items() if column is not None}
    if set(of_columns.values()) <= {time_unit}:
        return plan

    common = time_unit if set(units.values()) <= {time_unit} else "years"
    divisors = {name: per(common, unit) for name, unit in of_columns.items()}
    scales = {
        name: (column, check_breaks(edges, name) / per(common, units[name]))
        for name, (column, edges) in plan.scales.items()
    }

    # These are divided just as the times are, so that a time that was on one stays on it.
    breaks, window, divisor = plan.breaks, plan.window, per(common, time_unit)
    if breaks is not None and not depends_on_data(breaks):
        breaks = check_breaks(breaks, plan.time_name) / divisor
    if window is not None:
        start, end = window_edges(window, dated=False)
        window = (start / divisor, end / divisor)
    return replace(plan, breaks=breaks, window=window, scales=scales, unit=common, divisors=divisors)


def note_change_of_unit(plan: Plan) -> None:
    """Record that follow-up is put into years, and warn if that rests on a scale whose unit was not declared."""
    in_years = [name for name, unit in _units_of_scales(plan).items() if unit != plan.time_unit]
    if plan.time_unit is None or not in_years:
        return

    if any(plan.declared.own_unit_of(name, plan.scales[name][0]) is None for name in in_years):
        evidence.note_years_beside(in_years, plan.time_unit, plan.time)
    else:
        assumed = "All times are put into years, in the breaks and in the results"
        assume(assumed, "the clocks have different units", "every clock one unit")

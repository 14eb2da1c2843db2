"""The register's cube by hand, in DuckDB and in Polars, with true anniversaries.

Each record is repeated for each calendar year of its follow-up. Its birthday and the anniversary of its entry cut
that year into spans: before both, after one, and after both. Dates are days since 1970, and the years are such that
every fourth is a leap year.
"""

from typing import Any

import numpy as np
import pandas as pd

SHAPE = (2, 12, 4, 30, 85, 30)
END = int(np.datetime64("2025-01-01").astype(int))

_QUERY = f"""
with person as (
    select sex, region, stage, status = 'dead' as dead, year(born) as born, year(entered) as began,
        entered::date - date '1970-01-01' as entry, coalesce(ended::date - date '1970-01-01', {END}) as exit,
        coalesce(year(ended), 2024) as last,
        dayofyear(born) - 1 - (year(born) % 4 = 0 and dayofyear(born) > 59)::int as birthday,
        month(born) > 2 or dayofyear(born) = 60 as birthday_moves,
        dayofyear(entered) - 1 - (year(entered) % 4 = 0 and dayofyear(entered) > 59)::int as anniversary,
        month(entered) > 2 or dayofyear(entered) = 60 as anniversary_moves
    from register
), years as (
    select *, unnest(range(began, last + 1))::int as year from person
), dates as (
    select *, 365 * (year - 1970) + (year - 1969) // 4 as january, year % 4 = 0 as leap,
        greatest(entry, january) as low, least(exit, january + 365 + leap::int) as high,
        january + birthday + (leap and birthday_moves)::int as older,
        january + anniversary + (leap and anniversary_moves)::int as longer,
        dead and year = last as dies
    from years
)
select sex, region, stage, year, year - born as age, year - began as duration,
    sum(greatest(least(high, older, longer) - low, 0))::double as time_neither,
    sum(greatest(least(high, longer) - greatest(low, older), 0))::double as time_older,
    sum(greatest(least(high, older) - greatest(low, longer), 0))::double as time_longer,
    sum(greatest(high - greatest(low, older, longer), 0))::double as time_both,
    count_if(dies and exit < older and exit < longer)::double as deaths_neither,
    count_if(dies and exit >= older and exit < longer)::double as deaths_older,
    count_if(dies and exit < older and exit >= longer)::double as deaths_longer,
    count_if(dies and exit >= older and exit >= longer)::double as deaths_both
from dates group by all
"""


def by_duckdb(register: Any) -> np.ndarray:
    import duckdb

    with duckdb.connect() as connection:
        connection.execute("set enable_progress_bar = false")
        connection.register("register", register)
        return _cube(connection.sql(_QUERY).df())


def by_polars(register: Any) -> np.ndarray:
    import polars as pl

    col, least, greatest = pl.col, pl.min_horizontal, pl.max_horizontal

    def day_of(date: str, name: str) -> list[Any]:
        day, leap = col(date).dt.ordinal_day().cast(pl.Int32), col(date).dt.is_leap_year()
        moves = (col(date).dt.month() > 2) | (day == 60)
        return [(day - 1 - (leap & (day > 59))).alias(name), moves.alias(f"{name}_moves")]

    year, low, high, older, longer, exit = map(col, ("year", "low", "high", "older", "longer", "exit"))
    january, leap = 365 * (year - 1970) + (year - 1969) // 4, year % 4 == 0
    dies = col("dead") & (year == col("last"))
    sums = (
        register.lazy()
        .select(
            col("sex", "region", "stage").cast(pl.Categorical),
            *day_of("born", "birthday"),
            *day_of("entered", "anniversary"),
            dead=col("status") == "dead",
            born=col("born").dt.year(),
            began=col("entered").dt.year(),
            last=col("ended").dt.year().fill_null(2024),
            entry=col("entered").dt.date().cast(pl.Int32),
            exit=col("ended").dt.date().cast(pl.Int32).fill_null(END),
        )
        .with_columns(year=pl.int_ranges("began", col("last") + 1, dtype=pl.Int32))
        .explode("year")
        .with_columns(
            low=greatest("entry", january),
            high=least("exit", january + 365 + leap),
            older=january + col("birthday") + (leap & col("birthday_moves")),
            longer=january + col("anniversary") + (leap & col("anniversary_moves")),
        )
        .group_by("sex", "region", "stage", "year", age=year - col("born"), duration=year - col("began"))
        .agg(
            time_neither=(least(high, older, longer) - low).clip(0).sum(),
            time_older=(least(high, longer) - greatest(low, older)).clip(0).sum(),
            time_longer=(least(high, older) - greatest(low, longer)).clip(0).sum(),
            time_both=(high - greatest(low, older, longer)).clip(0).sum(),
            deaths_neither=(dies & (exit < older) & (exit < longer)).sum(),
            deaths_older=(dies & (exit >= older) & (exit < longer)).sum(),
            deaths_longer=(dies & (exit < older) & (exit >= longer)).sum(),
            deaths_both=(dies & (exit >= older) & (exit >= longer)).sum(),
        )
        .collect(engine="streaming")
    )
    return _cube(sums.to_pandas())


def _cube(sums: pd.DataFrame) -> np.ndarray:
    """Deaths and exposure, from sums by the age and duration that each calendar year brings."""
    groups = []
    for name in ("sex", "region", "stage"):
        codes, labels = pd.factorize(sums[name])
        order = sorted(labels, key=lambda label: (len(label), label) if name == "region" else label)
        groups.append(np.array([order.index(label) for label in labels])[codes])
    cube = np.zeros((2, *SHAPE))
    for span, (older, longer) in {"neither": (0, 0), "older": (1, 0), "longer": (0, 1), "both": (1, 1)}.items():
        duration, age = sums["duration"].to_numpy() - 1 + longer, sums["age"].to_numpy() - 31 + older
        inside = (duration >= 0) & (duration < SHAPE[3]) & (age >= 0) & (age < SHAPE[4])
        cells = tuple(codes[inside] for codes in (*groups, duration, age, sums["year"].to_numpy() - 1995))
        cube[0][cells] += sums[f"deaths_{span}"].to_numpy(float)[inside]
        cube[1][cells] += sums[f"time_{span}"].to_numpy(float)[inside] / 365.25
    return cube

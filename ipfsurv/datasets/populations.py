"""Standard populations, by age group.

- `esp2013`: Eurostat (2013), Revision of the European Standard Population. Per 100,000.
- `who`: Ahmad et al. (2001), Age standardization of rates: a new WHO standard. Per 100,000; as published, they add to
  100,035.
- `us2000`: the 2000 US standard million, of the Census Bureau's report P25-1130, in the 19 groups that SEER uses.
- `segi`: the world standard of Segi (1960), as modified by Doll, Payne and Waterhouse (1966). Per 100,000.
"""

# fmt: off
_PEOPLE = {
    "esp2013": (
        [0, 1, *range(5, 100, 5)],
        [1000, 4000, 5500, 5500, 5500, 6000, 6000, 6500, 7000, 7000, 7000, 7000, 6500, 6000, 5500, 5000, 4000, 2500,
         1500, 800, 200],
    ),
    "who": (
        [*range(0, 105, 5)],
        [8860, 8690, 8600, 8470, 8220, 7930, 7610, 7150, 6590, 6040, 5370, 4550, 3720, 2960, 2210, 1520, 910, 440, 150,
         40, 5],
    ),
    "us2000": (
        [0, 1, *range(5, 90, 5)],
        [13818, 55317, 72533, 73032, 72169, 66478, 64529, 71044, 80762, 81851, 72118, 62716, 48454, 38793, 34264,
         31773, 26999, 17842, 15508],
    ),
    "segi": (
        [*range(0, 90, 5)],
        [12000, 10000, 9000, 9000, 8000, 8000, 6000, 6000, 6000, 6000, 5000, 4000, 4000, 3000, 2000, 1000, 500, 500],
    ),
}
# fmt: on

POPULATIONS = {name: dict(zip(starts, people, strict=True)) for name, (starts, people) in _PEOPLE.items()}
"""By name, the people at the start of each age group. The last group is open."""

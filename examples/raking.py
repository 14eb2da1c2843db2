"""Raking: weights that make an (invented) survey match the population by age and by region."""

import ipfsurv as ips

sample = ips.load_dataset("survey").set_index(["age", "region"])["people"].to_xarray()
by_age = ips.load_dataset("survey_by_age").set_index("age")["people"].to_xarray()
by_region = ips.load_dataset("survey_by_region").set_index("region")["people"].to_xarray()

raked = ips.ipf(sample, [by_age, by_region])
print(raked)
print("\nThe weight of each respondent:")
print((raked.table / sample).to_pandas().round(1))

"""`ipf` scales any table to given margins, and `survey/` weights respondents to them."""

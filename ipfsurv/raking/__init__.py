"""`ipf`: iterative proportional fitting of any labelled array to given margins."""

"""Each format of file has a reader here."""

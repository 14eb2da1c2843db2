"""What regressions share: a design without a matrix, its information, and estimates that may not exist."""

"""From a table, its formulas and its design to everything that an analysis knows unsolved."""

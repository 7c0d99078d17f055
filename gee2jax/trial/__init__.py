"""A trial's design: its arms, periods, sequences, strata and allocations."""

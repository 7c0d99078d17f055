"""Formulas: their terms, the columns that they compute, and their design matrices."""

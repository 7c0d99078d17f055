"""The blocks of every summary, table and report, their writers, and the plots."""

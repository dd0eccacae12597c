"""Everything that consumes the rows of a run: tables, scores, plots and the summary."""

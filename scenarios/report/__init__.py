"""The block diagram as SVG, and the one-file report of a run or a study."""

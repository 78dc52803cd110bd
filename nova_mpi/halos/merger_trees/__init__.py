"""Merger trees: catalogues → descendants → trees → branches and their verdicts."""

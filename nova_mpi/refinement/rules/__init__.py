"""One module for each value of `refinement.rule`, under that name."""

"""Which cells split: what a rule sees of a cell, and the rules."""

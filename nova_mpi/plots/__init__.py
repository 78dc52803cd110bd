"""Pictures of runs. Each function takes `Run`s, is collective, and returns a matplotlib figure."""

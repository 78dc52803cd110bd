"""A whole run: its parameter file, its checks, its steps and what it writes."""

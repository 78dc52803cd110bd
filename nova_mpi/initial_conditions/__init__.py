"""The particles that a run starts from, read or generated. `kinds.open_start` opens them."""

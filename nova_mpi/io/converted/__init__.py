"""Writing particles in other codes' formats. Each format is a `Writer`, in a file of its own."""

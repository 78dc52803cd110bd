"""Finding halos, and judging them."""

"""Finding a good start for a chain, and noticing modes that it does not reach."""

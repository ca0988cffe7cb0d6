"""From a log density graph to a compiled target. See `docs/architecture.md`."""

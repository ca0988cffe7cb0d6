"""From a model to a schedule of updates, and the chains that run it."""

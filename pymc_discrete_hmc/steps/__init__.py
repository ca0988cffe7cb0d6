"""The step methods. Only these modules know the protocol of `pm.sample`."""

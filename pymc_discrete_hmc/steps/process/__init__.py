"""What `EventDrivenDiscreteHMC` and `UnadjustedDiscreteHMC` share."""

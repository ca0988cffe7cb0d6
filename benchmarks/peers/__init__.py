"""DiscreteHMC beside the samplers that its users would otherwise run."""

"""Tables and plots from a trace."""

"""Hand-written routines that generated code calls. They take pointers into the buffer."""

"""Hand-written routines that generated code calls. They take offsets into the buffer."""

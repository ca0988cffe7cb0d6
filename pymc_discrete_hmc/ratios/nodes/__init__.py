"""The parts of the IR that own memory and write statements."""

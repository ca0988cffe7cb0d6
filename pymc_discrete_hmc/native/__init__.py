"""What all compiled code shares: the cache, raw pointers and the buffer protocol."""

"""Warm-up: arrays in, arrays out. It decides by counts, never by a clock."""

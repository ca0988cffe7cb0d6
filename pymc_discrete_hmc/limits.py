"""The sizes past which a model is refused. `docs/limits.md` gives the reasons."""

MAX_SITES = 20_000_000
MAX_LABELS = 100_000
MAX_PAIRED_LABELS = 2_000  # with a momentum for each pair
MAX_REPLICAS = 128
FEW_ROUND_TRIPS = 10  # in a tempered chain. Fewer get a warning
MAX_BUFFER_BYTES = 8 * 2**30

# Leaves room to add or subtract two values in 64 bits.
MAX_VALUE = 2**60


class LimitError(ValueError):
    """A model is past a stated limit. No slower path is tried, since none would help."""

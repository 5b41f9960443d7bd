"""Sizes rounded up to a few values, so that one compiled program serves many problems."""

LANES = 16
"""A product is fastest when its width is a multiple of this."""

MIN_PROBES = 6
"""Random directions off the row space. Six miss a row ten tolerances off it once in 10⁹ times."""

_SMALLEST = 32
_FINE_FROM = 4096  # from here on padding costs real time, so there are four sizes to an octave
_MAX_ENTRIES = 2**24  # of a padded copy
_SLOTS = 8


def bucket(size: int) -> int:
    """The next of 32, 64, ..., 4096, 5120, 6144, 7168, 8192, 10240, ..."""
    power = max(1 << (size - 1).bit_length(), _SMALLEST)
    return size + -size % (power // 8) if size > _FINE_FROM else power


def is_small(shape: tuple[int, int]) -> bool:
    """Whether a padded copy of such a matrix is affordable."""
    return bucket(shape[0]) * bucket(shape[1]) <= _MAX_ENTRIES


def bucket_shape(shape: tuple[int, int]) -> tuple[int, int]:
    """The shape to which a matrix is padded; its own if it is too large to copy."""
    return (bucket(shape[0]), bucket(shape[1])) if is_small(shape) else shape


def bucket_slots(k: int) -> int:
    """Room for k anchors: a multiple of 8, unless that would widen the product with the matrix."""
    return min(k + -k % _SLOTS, k + -(k + MIN_PROBES) % LANES)

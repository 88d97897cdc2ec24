"""Operation counts. All are plain arithmetic, so they take numbers or traced arrays alike."""

import math
from typing import Any

Size = Any

# Zarei et al., (12) to (15): FLOPs to precode `symbols` vectors.


def _filtering(antennas: Size, users: Size, symbols: Size) -> Size:
    return 2 * antennas * symbols * (4 * users - 1)


def rzf_flops(antennas: Size, users: Size, symbols: Size) -> Size:
    gram = users * (users + 1) * (4 * antennas - 1)
    inverse = 4 * users**3 + 8 * users**2 + 7 * users
    return gram + inverse + _filtering(antennas, users, users + symbols)


def pgp_rzf_flops(antennas: Size, users: Size, symbols: Size, groups: Size) -> Size:
    k = users / groups
    design = users * (16 * k * antennas + 16 * k**2 + 7 * k + 6 - 2 * antennas)
    return design + _filtering(antennas, users, symbols)


def thp_flops(antennas: Size, users: Size, symbols: Size) -> Size:
    """Zarei et al.'s count for THP, (14). The paper prints 4K, but its parts sum to the 2K here."""
    design = 16 * users**3 / 3 + 8 * users**2 * antennas - 2 * users**2 + 2 * users
    return design + 4 * symbols * (users**2 + users - 2) + _filtering(antennas, users, symbols)


def hybrid_thp_flops(antennas: Size, users: Size, symbols: Size, groups: Size) -> Size:
    k = users / groups
    design = users * (40 * k**2 / 3 - 4 * k + 2 - 2 * antennas + 16 * k * antennas)
    return design + 4 * symbols * groups * (k**2 + k - 2) + _filtering(antennas, users, symbols)


# Fang et al., Sections III and IV: the terms of each O(·), each with the factor 1. `rows` are
# there before the event, `changed` come or go, and `before` lie ahead of those.


def refactorization(antennas: Size, rows: Size) -> Size:
    return antennas * rows**2


def _filters(rows: Size, before: Size) -> Size:
    return (rows - before) * (rows + before + 1) / 2


def iterative_arrival(antennas: Size, rows: Size, changed: Size, before: Size) -> Size:
    """The count of Fang et al.'s Algorithm 4, which for one row is their Algorithm 1."""
    linear = changed * rows + changed * (changed - 1) / 2
    square = changed * rows * (rows + changed - 1) + (changed - 1) * changed * (2 * changed - 1) / 6
    steps = square + (2 * antennas - before) * linear - changed * before * antennas
    return steps + _filters(rows + changed, before)


def direct_arrival(antennas: Size, rows: Size, changed: Size, before: Size) -> Size:
    """The count of Fang et al.'s Algorithm 3, summed over its steps."""
    middle = (changed + 1) / 2
    rotations = (antennas - before - middle) * (changed + antennas) + (rows + middle) * rows
    return changed * (antennas**2 + rotations) + _filters(rows + changed, before)


def departure(antennas: Size, rows: Size, changed: Size, before: Size) -> Size:
    """The count of Fang et al.'s Algorithm 5, which for one row is their Algorithm 2."""
    return changed * (rows - changed - before) * (antennas + rows) + _filters(
        rows - changed, before
    )


# Chopra et al., Section III: complex multiplications per step of the uplink trackers.


def tracker_step(tracker: str, antennas: Size, users: Size) -> Size:
    """The count of a tracker's step. `kalman-unshared` is Chopra et al.'s optimal tracker."""
    correction = 2 * antennas * users
    return {
        "lms": correction + users,
        "rls": correction + 4 * users**2,
        "kalman": correction + antennas * users + 6 * users**2,
        "kalman-unshared": (antennas * users) ** 2 + antennas**3,
    }[tracker]


# Liu et al., Table I: complex multiplications per OFDM block.


def _ifft(fft_size: int) -> float:
    return fft_size * math.log2(fft_size) / 2


def convolutional(antennas: Size, users: Size, fft_size: int, taps: int, per_block: bool) -> Size:
    """The count of Liu et al.'s precoder. Their table counts the filter for one sample only."""
    filtering = users * antennas * (2 * taps + 1) * (fft_size if per_block else 1)
    return users * _ifft(fft_size) + filtering + 2 * users**2 * antennas * taps


def shared_zf(antennas: Size, users: Size, fft_size: int, share: int) -> Size:
    design = fft_size * (2 * users**2 * antennas + users**3) / share
    return antennas * _ifft(fft_size) + users * antennas * fft_size + design


def truncated_polynomial(antennas: Size, users: Size, fft_size: int, order: int) -> Size:
    """The count of TPE. In Liu et al.'s table, Q is the number of terms, `order` + 1."""
    return antennas * _ifft(fft_size) + users * antennas * fft_size * (2 * order + 1)

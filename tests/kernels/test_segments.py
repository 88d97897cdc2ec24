"""Code block segmentation, against TS 38.212 written out step by step."""

import math

import jax.numpy as jnp
import numpy as np
import pytest

from jthp_kernels import ldpc
from jthp_kernels.ldpc.segments import Segmented, _checksums, fitting_code


def crc24b(bits):
    """The remainder of the long division by D²⁴ + D²³ + D⁶ + D⁵ + D + 1."""
    rest = [*bits, *[0] * 24]
    for place in range(len(bits)):
        for power in (24, 23, 6, 5, 1, 0) if rest[place] else ():
            rest[place + 24 - power] ^= 1
    return rest[-24:]


def test_the_checksum_has_the_catalogue_s_check_value():
    bits = np.unpackbits(np.frombuffer(b"123456789", np.uint8)).astype(np.int32)
    for found in crc24b(bits.tolist()), _checksums(jnp.asarray(bits)).tolist():
        assert int("".join(map(str, found)), 2) == 0x23EF52


@pytest.mark.parametrize(
    ("k", "n", "blocks", "graph"),
    [
        (8448, 12000, 1, 1),
        (8449, 12000, 2, 1),
        (16849, 24000, 3, 1),
        (3840, 16000, 1, 2),
        (7632, 30528, 2, 2),
    ],
)
def test_the_number_of_blocks_and_their_graph(k, n, blocks, graph):
    code = fitting_code(k, n, 2)
    is_split = isinstance(code, Segmented)
    assert (code.blocks if is_split else 1) == blocks
    assert (code._block if is_split else code).base_graph == graph


@pytest.mark.slow
def test_the_codeword_is_that_of_its_blocks_in_turn_and_decodes(rng):
    k, n, order = 8450, 6 * 2001, 6
    message = rng.integers(0, 2, k)
    count = math.ceil(k / (8448 - 24))
    expected = []
    for r, part in enumerate(message.reshape(count, -1).tolist()):
        rounded = math.floor if r <= count - (n // order) % count - 1 else math.ceil
        block = ldpc.Code(len(part) + 24, order * rounded(n / (order * count)), order)
        expected += block.encode(jnp.array(part + crc24b(part))).tolist()
    code = fitting_code(k, n, order)
    assert code.encode(jnp.asarray(message)[None])[0].tolist() == expected
    llrs = 4.0 * (2 * np.array(expected) - 1) + 2 * rng.normal(size=n)
    assert (llrs > 0).tolist() != expected
    np.testing.assert_array_equal(code.decode(jnp.asarray(llrs)[None], 20)[0], message)

import zlib

import jax
import numpy as np
import pytest

from jthp_kernels import ldpc
from jthp_kernels.ldpc.graph import LIFTING_SETS, MESSAGE_COLUMNS, Graph, base_graph
from tests.conftest import QUICK


def checks_of(number, z):
    """For each one of the parity-check matrix, its row and its column."""
    edges, within = base_graph(number), np.arange(z)
    shifts = edges[:, 2 + LIFTING_SETS[z], None]
    return (edges[:, :1] * z + within).ravel(), (edges[:, 1:2] * z + (within + shifts) % z).ravel()


@pytest.mark.parametrize(
    ("sizes", "graph", "ones", "checksum"),
    [
        ((100, 400, 2), (2, 18), 180, 0x558607C6),
        ((512, 1024, 4), (2, 64), 448, 0x196CF24A),
        ((768, 1024, 4), (1, 36), 374, 0x6D31AC18),
        ((8448, 12672, 8), (1, 384), 4490, 0x1C26B34F),
    ],
)
def test_codewords_are_those_of_sionna(sizes, graph, ones, checksum):
    code = ldpc.Code(*sizes)
    word = np.asarray(code.encode(np.arange(code.k) ** 2 % 7 % 2), np.uint8)
    assert (code.base_graph, code.lifting_size) == graph
    assert (word.sum(), zlib.crc32(word.tobytes())) == (ones, checksum)


@pytest.mark.slow
@pytest.mark.parametrize("number", [1, 2])
def test_every_lifting_size_satisfies_its_parity_checks(number, rng):
    assert len(LIFTING_SETS) == 51
    for z in LIFTING_SETS:
        message = rng.integers(0, 2, (MESSAGE_COLUMNS[number], z), np.int32)
        encode = jax.jit(Graph(number, z).codeword, compiler_options=QUICK)
        word, (rows, columns) = np.asarray(encode(message)).ravel(), checks_of(number, z)
        assert (word[: message.size] == message.ravel()).all()
        assert not (np.bincount(rows, word[columns]) % 2).any()


def belief_propagation(code, llrs, iterations):
    """On the whole parity-check matrix, for a code without interleaving or repetition."""
    z, filled = code.lifting_size, MESSAGE_COLUMNS[code.base_graph] * code.lifting_size
    rows, columns = checks_of(code.base_graph, z)
    channel = np.zeros(columns.max() + 1)
    channel[code.k : filled] = 1e3
    channel[np.r_[2 * z : code.k, filled : len(channel)][: code.n]] = -llrs
    beliefs, messages = channel, np.zeros(len(rows))
    for _ in range(iterations):
        soft = np.tanh((beliefs[columns] - messages) / 2)
        soft, products = np.where(soft == 0, 1e-20, soft), np.ones(rows.max() + 1)
        np.multiply.at(products, rows, soft)
        messages = 2 * np.arctanh(np.clip(products[rows] / soft, -1 + 1e-7, 1 - 1e-7))
        beliefs = channel + np.bincount(columns, messages)
    return beliefs[: code.k] < 0


def noisy(code, rng, count, variance):
    message = rng.integers(0, 2, (count, code.k))
    y = 2.0 * code.encode(message) - 1 + rng.normal(size=(count, code.n)) * variance**0.5
    return message, np.asarray(2 * y / variance)


def test_the_decoder_is_flooding_belief_propagation_and_no_word_depends_on_another(rng):
    code = ldpc.Code(100, 240)
    message, llrs = noisy(code, rng, 37, 0.8)
    decided = np.asarray(code.decode(llrs, 4))
    expected = np.array([belief_propagation(code, each, 4) for each in llrs])
    assert (expected != message).sum() > 50
    assert (decided != expected).sum() <= 1
    assert (code.decode(llrs[::-1], 4)[::-1] == decided).all()


@pytest.mark.slow
@pytest.mark.parametrize(("sizes", "variance"), [((100, 240), 0.8), ((768, 1024), 0.36)])
def test_the_accelerators_decoder_in_16_bits_loses_the_same_words(form, sizes, variance, rng):
    code = ldpc.Code(*sizes)
    message, llrs = noisy(code, rng, 60, variance)
    llrs = llrs * np.repeat([1, 1, 8], 20)[:, None]  # some beliefs reach the limit of 16 bits
    failed = (np.asarray(code.decode(llrs, 8)) != message).any(1)
    expected = np.array([belief_propagation(code, each, 8) for each in llrs]) != message
    assert 5 < expected.any(1).sum() < 55
    assert (failed != expected.any(1)).sum() <= 1


def test_a_word_longer_than_the_graph_is_repeated_and_its_copies_add_up(rng):
    code = ldpc.Code(20, 600, 2)
    message, llrs = noisy(code, rng, 20, 3.0)
    assert (code.decode(llrs) == message).all()
    assert (code.decode(np.inf * (2.0 * code.encode(message) - 1)) == message).all()


@pytest.mark.parametrize(
    ("sizes", "words"),
    [((11, 100), "12 to"), ((99, 100), "rate"), ((9000, 12000), "8,448"), ((50, 101, 2), "fill")],
)
def test_sizes_that_the_code_cannot_take(sizes, words):
    with pytest.raises(ValueError, match=words):
        ldpc.Code(*sizes)

import numpy as np
import pytest

import jthp
from jthp.theory import operations


def test_zarei_s_counts():
    flops = jthp.run("zarei-fig6")["flops"].sel({"channel.users": 16})
    np.testing.assert_allclose(flops, [598_101, 466_933, 520_800, 439_584], atol=0.5)


@pytest.mark.parametrize(("m", "rows", "changed", "before"), [(64, 30, 1, 0), (256, 30, 10, 4)])
def test_fang_s_counts_are_his_sums(m, rows, changed, before):
    filters = (rows + changed - before) * (rows + changed + before + 1) / 2
    iterative = sum(m * n + (n - before) * (n + m) for n in range(rows, rows + changed))
    direct = sum(
        m**2 + (m - before - j) * (changed + m) + (rows + j) * rows for j in range(1, changed + 1)
    )
    assert operations.iterative_arrival(m, rows, changed, before) == iterative + filters
    assert operations.direct_arrival(m, rows, changed, before) == direct + filters
    assert operations.departure(m, rows, changed, rows - changed) == 0


def test_liu_s_table_as_printed_and_per_block():
    counts = jthp.run("liu-fig3")["multiplications"].sel({"channel.antennas": 128}).values
    ifft, filtering = 256 * 9, 8 * 128 * 77
    assert counts[0] == 8 * ifft + filtering + 2 * 64 * 128 * 38
    assert counts[1] - counts[0] == 511 * filtering
    assert counts[4] == 128 * ifft + 8 * 128 * 512 * 5


def test_the_trackers_counts_are_ordered():
    schemes = {name: {"type": name} for name in ("lms", "rls", "kalman", "kalman-unshared")}
    results = jthp.run(
        {"kind": "complexity", "channel": {"antennas": 256, "users": 16}, "schemes": schemes}
    )
    assert np.all(np.diff(results["multiplications"]) > 0)
    assert results["multiplications"][2] < 2 * results["multiplications"][1]

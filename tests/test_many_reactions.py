"""Hybrid processes with enough jumps to be kept in a tree of rates."""

import numpy as np
import pytest
from support import assert_mean, hybrid, step

from pdmp_fem import RunError
from pdmp_fem.models.hybrid import process

SIZE = 70  # Three levels of sums.
COUNTS = {f"n{k}": 5 for k in range(SIZE)}
CHAIN = [step(f"n{k}", **{f"n{k}": -1} | ({f"n{k + 1}": 1} if k + 1 < SIZE else {})) for k in range(SIZE)]


def has_tree(study):
    return bool(process.Process(study._points[0]).system.tree.slot)


def test_a_tree_gives_the_paths_of_the_direct_method(monkeypatch):
    rng = np.random.default_rng(0)
    pairs = [
        step(f"0.1*n{a}*n{b}", **{f"n{a}": -1, f"n{c}": 1})
        for a, b, c in (rng.permutation(SIZE)[:3] for _ in range(90))
    ]
    flush = {"when": "n1 > 9", "set": {"n1": 2}, "change": {"n2": "n1 - 2"}}
    study = hybrid(COUNTS, jumps=[step(6, n0=1), *CHAIN, *pairs, flush], until=3, save=1, paths=20, stop="n3 > 16")
    assert has_tree(study)
    with_tree = study.run()
    monkeypatch.setattr(process, "is_worthwhile", lambda *_: False)
    direct = study.run()
    assert with_tree.jumps.mean() > 500
    for name in ("jumps", "n1", "n69", "status"):
        np.testing.assert_array_equal(with_tree[name], direct[name])


def test_a_chain_that_is_fed_by_a_flow():
    """With x = 12 exp(−t), the means solve a linear system."""
    study = hybrid(COUNTS, {"x": (12, "-x")}, [*CHAIN, step("x", n0=1)], until=2, save=[2], paths=1500)
    assert has_tree(study)
    result = study.run()
    assert_mean(result.n0.values, (5 + 24) * np.exp(-2))
    assert_mean(result.n1.values, (5 + 10 + 24) * np.exp(-2))
    assert_mean(result.n60.values, 5)


def test_a_bad_rate_in_the_tree_is_named():
    jumps = [step("x", n0=1), *CHAIN, step("7 - n1", n2=1) | {"name": "leak"}]
    with pytest.raises(RunError, match="rate of jump 'leak' is negative"):
        hybrid(COUNTS, {"x": (30, "-x/9")}, jumps, until=5).run()


def test_rates_that_all_share_a_count_get_no_tree():
    assert not has_tree(hybrid({"n": 5}, jumps=[step(f"n/{k}", n=k % 2 * 2 - 1) for k in range(1, 40)], until=1))

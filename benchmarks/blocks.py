"""Networks with planted communities."""

from __future__ import annotations

import numpy as np


def planted_blocks(
    n_blocks: int, is_uneven: bool, is_directed: bool, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """Counts of ties in four layers, and each node's block.

    The rate is 0.04 times the number of blocks inside a block and 0.02 between two. Uneven degrees
    multiply it by a log-normal number for each end.
    """
    size = int(rng.integers(100, 140))
    blocks = rng.permutation(size) % n_blocks
    sending, receiving = rng.lognormal(0, is_uneven, (2, size))
    degrees = np.outer(sending, receiving if is_directed else sending)
    rates = np.where(blocks[:, None] == blocks, 0.04 * n_blocks, 0.02) * degrees
    counts = rng.poisson(rates[..., None], (size, size, 4))
    if not is_directed:
        counts = np.where(np.tri(size, dtype=bool)[..., None], counts, counts.swapaxes(0, 1))
    return counts, blocks

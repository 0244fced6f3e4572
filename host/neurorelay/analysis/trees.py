"""Boosted trees as plain arrays, so that a detector needs only NumPy.

Private: see docs/api.md.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray


@dataclass(frozen=True, eq=False)
class Trees:
    """Complete binary trees, in heap order: node n has the children 2n + 1 and 2n + 2.

    No array holds a link, so no file can describe a loop.
    """

    features: NDArray[np.integer]
    """(trees, 2 ** depth - 1): the column that each node looks at."""
    thresholds: NDArray[np.float32]
    """The same shape. A value below its threshold goes to the first child."""
    leaves: NDArray[np.float32]
    """(trees, 2 ** depth): what each leaf adds to the log-odds."""

    def log_odds(self, values: NDArray) -> NDArray[np.float32]:
        """One for each of (examples, columns)."""
        examples, inner = np.arange(len(values)), self.features.shape[1]
        total = np.zeros(len(values), np.float32)
        for features, thresholds, leaves in zip(
            self.features, self.thresholds, self.leaves, strict=True
        ):
            node = np.zeros(len(values), np.intp)
            for _ in range(inner.bit_length()):
                node = 2 * node + 1 + (values[examples, features[node]] >= thresholds[node])
            total += leaves[node - inner]
        return total

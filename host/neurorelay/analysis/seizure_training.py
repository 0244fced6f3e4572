"""Choose channels and rows by importance, and fit the trees (Uran et al. 2022, section IV-B)."""

import json
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from .trees import Trees

if TYPE_CHECKING:
    import xgboost

TREES = 8
DEPTH = 4
_RANKING_TREES = 32
_BACKGROUND_WEIGHT = 4.0  # against 1 for the seizures, however few they are
_PARAMETERS = {
    "objective": "binary:logistic",
    "tree_method": "hist",
    "max_depth": DEPTH,
    "base_score": 0.5,  # log-odds of 0, so the leaves are the whole model
    "seed": 0,
}


class Fitted(NamedTuple):
    channels: NDArray[np.intp]
    """Ascending."""
    rows: NDArray[np.intp]
    """(channels, rows), each ascending."""
    trees: Trees
    """Over the chosen features, a channel after another."""


def fit(features: NDArray, is_seizure: NDArray[np.bool_], channels: int, rows: int) -> Fitted:
    """From (examples, all channels, all rows), of which it keeps the best `channels` and `rows`."""
    importance = _importance(features.reshape(len(features), -1), is_seizure)
    importance = importance.reshape(features.shape[1:])
    best_rows = np.sort(np.argsort(-importance, axis=1, kind="stable")[:, :rows])
    worth = np.take_along_axis(importance, best_rows, axis=1).sum(axis=1)
    best = np.sort(np.argsort(-worth, kind="stable")[:channels])
    chosen = features[:, best[:, None], best_rows[best]].reshape(len(features), -1)
    return Fitted(best, best_rows[best], plain_trees(boost(chosen, is_seizure)))


def boost(
    values: NDArray, is_seizure: NDArray[np.bool_], trees: int = TREES, **parameters: Any
) -> "xgboost.Booster":
    import xgboost

    share = is_seizure.mean()
    weights = np.where(is_seizure, 1 / share, _BACKGROUND_WEIGHT / (1 - share))
    parameters = _PARAMETERS | {"max_bin": 256} | parameters
    data = xgboost.QuantileDMatrix(
        values, is_seizure, weight=weights / weights.mean(), max_bin=parameters["max_bin"]
    )
    return xgboost.train(parameters, data, trees)


def plain_trees(booster: "xgboost.Booster") -> Trees:
    """A leaf above the last level becomes a subtree whose leaves are all the same."""
    stored = json.loads(booster.save_raw("json"))["learner"]["gradient_booster"]["model"]["trees"]
    inner = 2**DEPTH - 1
    features = np.zeros((len(stored), inner), np.int32)
    values = np.zeros((len(stored), 2 * inner + 1), np.float32)
    for number, tree in enumerate(stored):
        nodes = [0]  # XGBoost's number for each place in the heap
        for place in range(inner):
            node = nodes[place]
            children = [tree["left_children"][node], tree["right_children"][node]]
            nodes += children if children[0] >= 0 else [node, node]
            features[number, place] = tree["split_indices"][node]
        values[number] = [tree["split_conditions"][node] for node in nodes]  # a leaf's value too
    return Trees(features, values[:, :inner], values[:, inner:])


def _importance(values: NDArray, is_seizure: NDArray[np.bool_]) -> NDArray[np.float64]:
    """Each column's total gain, in trees that each see a quarter of them so that more are tried.

    Columns that no tree uses rank below those, by how far apart the two classes' means are.
    """
    booster = boost(values, is_seizure, _RANKING_TREES, colsample_bytree=0.25, max_bin=64)
    during, outside = (
        values.mean(axis=0, where=which[:, None]) + 1 for which in (is_seizure, ~is_seizure)
    )
    importance = 1e-9 * np.abs(np.log(during / outside))
    for name, gain in booster.get_score(importance_type="total_gain").items():
        importance[int(name.removeprefix("f"))] += gain
    return importance

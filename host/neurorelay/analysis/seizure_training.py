"""Choose channels and rows by importance, and fit the trees (Uran et al. 2022, section IV-B).

Private: see docs/api.md.
"""

import json
from dataclasses import replace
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
    "tree_method": "exact",  # puts a threshold midway between the classes, not at a bin's edge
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
    values = features.reshape(len(features), -1)
    contrast = _contrast(values, is_seizure)
    importance = _importance(values, is_seizure, contrast).reshape(features.shape[1:])
    best_rows = np.sort(np.argsort(-importance, axis=1, kind="stable")[:, :rows])
    worth = np.take_along_axis(importance, best_rows, axis=1).sum(axis=1)
    best = np.sort(np.argsort(-worth, kind="stable")[:channels])
    columns = (best[:, None] * features.shape[2] + best_rows[best]).ravel()
    # Of splits that are equally good XGBoost takes the first, so the clearest column comes first.
    order = np.argsort(-contrast[columns], kind="stable").astype(np.int32)
    trees = plain_trees(boost(values[:, columns[order]], is_seizure))
    return Fitted(best, best_rows[best], replace(trees, features=order[trees.features]))


def boost(
    values: NDArray, is_seizure: NDArray[np.bool_], trees: int = TREES, **parameters: Any
) -> "xgboost.Booster":
    import xgboost

    share = is_seizure.mean()
    weights = np.where(is_seizure, 1 / share, _BACKGROUND_WEIGHT / (1 - share))
    given = {"data": values, "label": is_seizure, "weight": weights / weights.mean()}
    bins = parameters.get("max_bin")
    data = xgboost.QuantileDMatrix(**given, max_bin=bins) if bins else xgboost.DMatrix(**given)
    return xgboost.train(_PARAMETERS | parameters, data, trees)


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


def _contrast(values: NDArray, is_seizure: NDArray[np.bool_]) -> NDArray[np.float64]:
    """How far apart each column's two classes are: Fisher's ratio."""
    ratios = []
    for first in range(0, values.shape[1], 64):  # a copy of all as floats would be large
        part = values[:, first : first + 64]
        during, outside = part[is_seizure], part[~is_seizure]
        spread = during.var(axis=0) + outside.var(axis=0) + 1
        ratios.append((during.mean(axis=0) - outside.mean(axis=0)) ** 2 / spread)
    return np.concatenate(ratios)


def _importance(
    values: NDArray, is_seizure: NDArray[np.bool_], contrast: NDArray[np.float64]
) -> NDArray[np.float64]:
    """Each column's share of the gain, in trees that each see a quarter of them, and of contrast.

    Gain alone says nothing of the many columns that no tree uses, and picks by chance among
    those that each part the classes fully, however narrowly.
    """
    sampled = {"tree_method": "hist", "max_bin": 64, "colsample_bytree": 0.25}
    booster = boost(values, is_seizure, _RANKING_TREES, **sampled)
    gains = np.zeros(values.shape[1])
    for name, gain in booster.get_score(importance_type="total_gain").items():
        gains[int(name.removeprefix("f"))] = gain
    return gains / (gains.sum() or 1) + contrast / (contrast.sum() or 1)

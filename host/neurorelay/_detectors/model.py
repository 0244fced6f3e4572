"""A seizure detector as a model file."""

from collections.abc import Mapping
from dataclasses import astuple
from typing import Any

import numpy as np

from .._errors import SettingError
from ..analysis.seizures import Rule, SeizureDetector
from ..analysis.trees import Trees
from ..chips.base import Chip
from ..chips.trained import Trained

SEIZURES = "seizures"
_MAX_RULE_WINDOWS = 1 << 14


def seizure_model(
    chip: str, settings: Mapping[str, Any], trees: Trees, rule: Rule, facts: Mapping[str, Any]
) -> Trained:
    arrays = vars(trees) | {"rule": np.array(astuple(rule), np.int32)}
    return Trained(chip, SEIZURES, settings, arrays, facts=facts)


def has_detector(chip: Chip) -> bool:
    return chip.trained is not None and chip.trained.kind == SEIZURES


def seizure_detector(chip: Chip) -> SeizureDetector:
    """A fresh one, from the chip's model, which is checked."""
    model = chip.trained
    assert model
    columns = sum(len(rows) for rows in chip.walsh_rows)
    features = model.array("features", (None, None), within=(0, columns - 1))
    trees, inner = features.shape
    if inner & (inner + 1):
        raise SettingError("the model's trees are not complete; train it again")
    thresholds = model.array("thresholds", (trees, inner)).astype(np.float32)
    leaves = model.array("leaves", (trees, inner + 1)).astype(np.float32)
    rule = Rule(*model.array("rule", (4,), within=(1, _MAX_RULE_WINDOWS)).tolist())
    return SeizureDetector(Trees(features, thresholds, leaves), rule)


def electrodes(model: Trained | None) -> dict[int, str]:
    """Which electrode a detector expects on each of the chip's inputs; empty for other models."""
    inputs = model.facts.get("inputs") if model and model.kind == SEIZURES else None
    try:
        wiring = {int(each["input"]): str(each["electrode"]) for each in inputs or ()}
        if model and wiring and list(wiring) != model.settings["channels"]:
            raise ValueError
    except (TypeError, KeyError, ValueError):
        raise SettingError("the model's list of inputs is damaged; train it again") from None
    return wiring

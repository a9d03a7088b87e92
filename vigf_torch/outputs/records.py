"""Brings the record of an output's fit from an earlier format to the present one."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from vigf_torch.support.arrays import root_mean_square


def upgraded(record: Mapping[str, Any], values: np.ndarray) -> dict[str, Any]:
    """As format 3 has it. `values` are the `n x p` results of the output's top level."""
    record = dict(record)
    is_array = "levels" in record
    if is_array:
        scale = {"logged": bool(record["transform"]), "transform": record["transform"]}
        record |= {"scales": [[level | scale for level in record["levels"]]], "weights": [1.0], "lead": 0}
    if "widening" in record and "rmse" not in record:
        *bands, shares = map(np.array, record["held_out"])
        errors = np.array(record["errors"]) if is_array else values[:, 0] - bands[0]
        record["rmse"] = root_mean_square(errors, shares)
        record["held_out"] = [*(each.reshape(len(values), -1) for each in bands), shares]
    return record

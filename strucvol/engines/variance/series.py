"""The variance equation on series other than the returns, and on only some of them."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from strucvol._typing import Array
from strucvol.base.likelihood import Setup
from strucvol.base.mean import Mean
from strucvol.base.parameters import Block, Constraint
from strucvol.engines.variance.dynamics import Dynamics
from strucvol.structure.design import Design
from strucvol.structure.universe import Universe


def setup_for(setup: Setup, series: Array, universe: Universe) -> Setup:
    """Return the setup of derived series, which have no mean and no scale of their own."""
    mean = Mean(pd.DataFrame(series), universe.names, "zero", None, None, False, None)
    return replace(setup, universe=universe, mean=mean, scale=np.ones(universe.n))


def prefixed(dynamics: Dynamics, prefix: str) -> tuple[list[Block], list[Constraint]]:
    """Return the blocks and constraints of a second variance equation, with names that tell them from the first's."""
    blocks = []
    for block in dynamics.blocks:
        coefficients = [replace(c, name=prefix + c.name, family=prefix + c.family) for c in block.coefficients]
        design = block.design and replace(
            block.design, coefficients=coefficients, origin=(prefix + block.design.origin[0], block.design.origin[1])
        )
        blocks.append(replace(block, name=prefix + block.name, coefficients=coefficients, design=design))
    constraints = [
        Constraint({prefix + name: weights for name, weights in constraint.weights.items()}, constraint.limit)
        for constraint in dynamics.constraints
    ]
    return blocks, constraints


class PartialDynamics(Dynamics):
    """Only the series marked as `moving` have lagged terms. The others have a constant variance."""

    def __init__(self, setup: Setup, options: Mapping[str, Any], moving: Array) -> None:
        super().__init__(setup, options)
        self.moving = moving
        self.lags = [replace(lag, design=limited(lag.design, moving)) for lag in self.lags]


def limited(design: Design, kept: Array) -> Design:
    """Leave out the coefficients of the assets that are not `kept`."""
    loading = sparse.csr_array(sparse.diags_array(np.tile(kept, len(design.operators)).astype(float)) @ design.loading)
    loading.eliminate_zeros()
    used = np.unique(loading.indices)
    return replace(design, loading=loading[:, used], coefficients=[design.coefficients[k] for k in used])

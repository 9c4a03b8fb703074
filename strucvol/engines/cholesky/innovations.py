"""The variance equation of the innovations."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from strucvol._typing import Array
from strucvol.base.likelihood import Setup
from strucvol.base.parameters import Block, Values
from strucvol.engines.variance.dynamics import VarianceRun
from strucvol.engines.variance.intercept import EstimatedIntercept, Intercept
from strucvol.engines.variance.series import PartialDynamics, limited
from strucvol.exceptions import FormulaError
from strucvol.kernels.variance import EXPECTED_SHARE, NEGATIVES, SQUARES, VARIANCES
from strucvol.structure.design import Coefficient

_SLOPE = "slope in the intercept"


def make_innovations(
    setup: Setup, options: Mapping[str, Any], moving: Array, places: Array, levels: Array
) -> PartialDynamics:
    """Return the innovations' dynamics. `levels` are the variances of the series that are regressed."""
    if options["intercept"] == "loglinear":
        return LogLinearDynamics(setup, options, moving, places, levels)
    dynamics = PartialDynamics(setup, options, moving)
    if not moving.all():
        dynamics.intercept = _PartialIntercept(setup, options["intercept"], moving)
    return dynamics


class _PartialIntercept(EstimatedIntercept):
    """The series that are not `moving` have the variance one."""

    def __init__(self, setup: Setup, formula: str, moving: Array) -> None:
        super().__init__(setup, formula, None)
        (block,), self.given = self.blocks, ~moving
        assert block.design is not None
        design = limited(block.design, moving)
        self.blocks = [replace(block, design=design, coefficients=design.coefficients, lower=block.lower * moving)]

    def forward(self, values: Values, coefs: Array, shocks: Array) -> Array:
        return super().forward(values, coefs, shocks) + self.given

    def future(self, values: Values, sample: Array, steps: int, regressors: Any) -> Array:
        return super().future(values, sample, steps, regressors) + self.given


class _LogLinear(Intercept):
    """The long-run variance of innovation j is its series' times ``exp(const - slope * j)``, from the second on."""

    def __init__(self, dynamics: PartialDynamics, places: Array, levels: Array) -> None:
        self.dynamics, self.levels, self.first = dynamics, levels, places.argmin()
        count = min(2, len(places) - 1)
        self.design = (np.column_stack([np.ones(len(places)), -(places + 1.0)]) * (places > 0)[:, None])[:, :count]
        coefficients = [Coefficient(f"omega[loglinear, {word}]", "omega[loglinear]") for word in ("const", "slope")]
        typical, lower = np.array([[1, 1 / len(places)], [-np.inf, 0]])[:, :count]
        self.blocks = [Block("omega_loglinear", coefficients[:count], typical, lower)]

    def long_run(self, values: Values) -> Array:
        return self.levels * np.exp(np.minimum(self.design @ values["omega_loglinear"], 300))

    def start(self, omega: Array) -> Values:
        # The first innovation is its own series, so its share of the level shows the persistence that was assumed.
        shares = np.log(omega / self.levels)
        return {"omega_loglinear": np.linalg.lstsq(self.design, shares - shares[self.first])[0]}

    def forward(self, values: Values, coefs: Array, shocks: Array) -> Array:
        return (self.long_run(values) * (1 - self.dynamics.own_persistence(coefs)))[None]

    def backward(
        self, slope: Array, coefs: Array, shocks: Array, grads: Values, g_coefs: Array, g_shocks: Array
    ) -> None:
        grads[_SLOPE] = slope[0]


class LogLinearDynamics(PartialDynamics):
    """Two parameters give all the long-run variances."""

    intercept: _LogLinear

    def __init__(self, setup: Setup, options: Mapping[str, Any], moving: Array, places: Array, levels: Array) -> None:
        super().__init__(setup, {**options, "intercept": "1"}, moving)
        if self.spills(SQUARES, NEGATIVES, VARIANCES):
            raise FormulaError("A 'loglinear' intercept allows no spillovers among the innovations' variances.")
        self.intercept = _LogLinear(self, places, levels)

    def backward(
        self, run: VarianceRun, tail_weight: Array, pull: Array | None, grads: Values
    ) -> tuple[Array, Array | None]:
        slopes = super().backward(run, tail_weight, pull, grads)
        slope, long_run = grads.pop(_SLOPE), self.intercept.long_run(run.values)
        grads["omega_loglinear"] = (slope * run.intercept[0]) @ self.intercept.design
        for lag in self.lags:
            grads[lag.name] = grads[lag.name] - EXPECTED_SHARE[lag.source] * slope * long_run
        return slopes

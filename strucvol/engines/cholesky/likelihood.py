"""The likelihood of regressions on earlier assets, with GARCH innovations."""

import copy
from collections.abc import Mapping
from typing import Any, Self

import numpy as np
from scipy import sparse

from strucvol._typing import Array
from strucvol.base import estimation
from strucvol.base.distributions import Normal
from strucvol.base.likelihood import FEW_PARAMETERS, Filtered, Likelihood, Setup
from strucvol.base.optimize import Optimum
from strucvol.base.parameters import Values
from strucvol.base.quadratic import join_metrics
from strucvol.engines.cholesky.filtered import FilteredMovingTriangle, FilteredTriangle
from strucvol.engines.cholesky.innovations import LogLinearDynamics, make_innovations
from strucvol.engines.cholesky.moving import MOVING, MovingTriangle, idle_persistence, with_best_motion
from strucvol.engines.cholesky.ordering import ORDER, check_regressions, regressed_rows
from strucvol.engines.cholesky.separate import OwnGarch, SeparateRegressions, garch_places
from strucvol.engines.cholesky.structures import Linear, make_structure
from strucvol.engines.cholesky.triangle import Triangle
from strucvol.engines.variance.likelihood import VarianceLikelihood
from strucvol.exceptions import FormulaError, InferenceError, StrucvolError, check_choice


class CholeskyLikelihood(VarianceLikelihood):
    """The regressions of the residuals or, if `standardized`, of series of unit variance that `on` supplies later."""

    def __init__(self, setup: Setup, options: Mapping[str, Any], order: Array, standardized: bool = False) -> None:
        check_choice("form", options["form"], ("ar", "ma"))
        resid, places = setup.mean.held_resid / setup.scale, np.argsort(order)
        regressed = regressed_rows(options["zero_rows"], setup.universe.tickers)
        structure = make_structure(options["formula"], setup.universe, places, regressed)
        widest = np.bincount(structure.rows).max(initial=0)
        # With few regressors, or few parameters for many, the assets may outnumber the dates.
        needs_full_rank = setup.nobs > setup.n or (structure.is_free and widest > setup.nobs / 2)
        if widest and needs_full_rank and "levels" not in setup.carried:
            check_regressions(resid[:, order], setup.universe.tickers[order])
        self.levels = setup.carried.get("levels", np.ones(setup.n) if standardized else (resid**2).mean(axis=0))
        self.triangle = Triangle(structure, order, options["form"])
        mixing = self.triangle
        if options["moving"]:
            if options["form"] != "ar":
                raise StrucvolError("moving=True needs form='ar', whose coefficients are those of regressions.")
            if not len(structure.rows):
                raise FormulaError("moving=True moves the coefficients, but this model has none. Drop it.")
            mixing = MovingTriangle(structure, order, self.levels)
        # The first standardised series is its own innovation, and its variance is one already.
        dynamics = make_innovations(setup, options, places >= int(standardized), places, self.levels)
        super().__init__(setup, dynamics, mixing)
        if isinstance(dynamics, LogLinearDynamics) and not standardized:
            self.moment_count += setup.n
        self._series: Array | None = None
        self._places = garch_places(self)
        self._constant_options = {**options, "moving": False}, order, standardized

    def on(self, series: Array) -> Self:
        """Return the same likelihood of other series."""
        other = copy.copy(self)
        other._series = series
        return other

    def resid(self, values: Values) -> Array:
        return super().resid(values) if self._series is None else self._series

    @property
    def _own_garch(self) -> OwnGarch | None:
        return None if self._places is None else OwnGarch(self, self._places)

    @property
    def separate(self) -> SeparateRegressions | None:
        """The regressions, if they share no parameter."""
        setup, triangle, garch = self.setup, self.triangle, self._own_garch
        is_free = self.mixing is triangle and triangle.structure.is_free and triangle.form == "ar"
        is_plain = isinstance(setup.dist, Normal) and not setup.mean.joint and "start_levels" not in setup.carried
        return SeparateRegressions(self, garch) if garch and is_free and is_plain else None

    def climb(self, start: Array, free: Array, maxiter: int, tolerance: float) -> Optimum:
        """Maximise from one point, regression by regression if possible."""
        if separate := self.separate:
            return separate.climb(start, free, maxiter, tolerance)
        return estimation.climb(self, start, free, maxiter, tolerance)

    def starts(self, known: Array) -> list[Array]:
        if isinstance(self.mixing, MovingTriangle):
            constant = CholeskyLikelihood(self.setup, *self._constant_options)
            constant._series = self._series
            return [with_best_motion(self, constant, known, climb_stage)]
        if (garch := self._own_garch) is None:
            return super().starts(known)
        values: Values = {"mean": self.setup.mean.held.ravel()} if self.setup.mean.joint else {}
        resid = self.resid(values)
        # Without the variances' blocks, whose tables may have empty places, values and parameters are the same.
        params = self.layout.back(values | self.triangle.start(resid))
        params = np.where(np.isnan(known), params, known)
        params = garch.start(params, self.triangle.unmix(self.layout.values(params), resid).shocks)
        if self.setup.dist.block.coefficients:
            run = self.run(self.layout.values(params))[1]
            params[-1:] = self.setup.dist.start((run.shocks**2 / run.variances[:-1]).sum(axis=1))["nu"]
        return [np.where(np.isnan(known), params, known)]

    def escape(self, params: Array, free: Array, searched: Array | None) -> Array | None:
        garch = self._own_garch
        return garch.escape(params, free, searched) if garch else super().escape(params, free, searched)

    def shortcut(self, params: Array, free: Array, gains: Array) -> Array | None:
        return None

    def metric(self, params: Array, free: Array) -> sparse.csr_array:
        own = np.zeros(len(params), bool)
        own[self.layout.param_slices["spatial"]] = True
        if free.sum() <= FEW_PARAMETERS:
            return Likelihood.metric(self, params, free)
        if not (free & own).any():
            return super().metric(params, free)
        values = self.layout.values(params)
        variances = self.run(values)[1].variances[:-1]
        information = self.triangle.information(values["spatial"], self.resid(values), variances)
        information = information[free[own]][:, free[own]]
        if not (free & ~own).any():
            return information
        return join_metrics(super().metric(params, free & ~own), information, own[free])

    def score_obs(self, params: Array, first: int = 0) -> Array:
        separate = self.separate
        return separate.score_obs(params)[:, first:] if separate else super().score_obs(params, first)

    def hessian(self, params: Array, first: int = 0) -> Array:
        separate = self.separate
        return separate.hessian(params)[first:] if separate else super().hessian(params, first)

    def embed(self, smaller: Likelihood, values: Values) -> Values:
        structure = self.triangle.structure
        if (
            not isinstance(smaller, CholeskyLikelihood)
            or not isinstance(structure, Linear)
            or not structure.loading.nnz
        ):
            return {}
        if {*smaller.triangle.structure.block.coefficients} <= {*structure.block.coefficients}:
            return {}
        if smaller.triangle.form != self.triangle.form:
            raise InferenceError("A model in the other form does not contain the fitted one. Use vuong_test or bic.")
        matrix = smaller.triangle.unit_matrix(smaller.triangle.structure.entries(values["spatial"])[0])
        normal = sparse.csc_array(structure.loading.T @ structure.loading)
        moments = structure.loading.T @ matrix[structure.rows, structure.columns]
        return {"spatial": np.atleast_1d(sparse.linalg.spsolve(normal, moments))}

    def idle_at(self, params: Array) -> Array:
        return super().idle_at(params) | idle_persistence(self.layout, params)

    def inherited(self) -> dict[str, Array]:
        return {ORDER: self.triangle.order}

    def filter(self, params: Array) -> Filtered:
        values = self.layout.values(params)
        return (FilteredMovingTriangle if MOVING.name in values else FilteredTriangle)(self, values)


def climb_stage(stage: Likelihood, start: Array, free: Array, maxiter: int, tolerance: float) -> Optimum:
    """Climb in the stage's own way, if it has one."""
    if own := getattr(stage, "climb", None):
        return own(start, free, maxiter, tolerance)
    return estimation.climb(stage, start, free, maxiter, tolerance)

"""Keeping a targeted intercept positive definite.

The likelihood often rises across the boundary, and a line search that merely refuses to cross gets stuck there. A
penalty on the intercept's smallest eigenvalues lets the optimiser slide along it, and leaves interior maxima exact.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy import linalg

from strucvol._typing import Array
from strucvol.engines.matrix.spectrum import penalty_curvature, penalty_gradients
from strucvol.exceptions import InfeasibleError

FLOOR = 1e-6  # of the eigenvalues, relative to the target
STIFFNESSES = (1e3, 1e5, 1e7)  # per date; each climb starts where the softer one ended


@dataclass(frozen=True)
class Wall:
    """Minus `stiffness` / 2 times the squares by which eigenvalues fall short of the floor.

    Attributes
    ----------
    is_strict : bool
        Whether an eigenvalue that is not positive is refused.
    pressed : int, optional
        Penalise this many eigenvalues on either side of the floor, which is smooth enough for differences.
    """

    stiffness: float = 0.0
    is_strict: bool = True
    pressed: int | None = None

    def _spectrum(self, intercept: Array, target: Array) -> tuple[Array, Array, Array]:
        if not np.isfinite(intercept).all():
            raise InfeasibleError("The targeted intercept is not finite. Use smaller coefficients.")
        roots, vectors = linalg.eigh(intercept, target)
        if self.is_strict and roots[0] <= 0:
            raise InfeasibleError(
                "The targeted intercept is not positive definite. Use smaller or more even coefficients, or "
                "intercept='by(asset)'."
            )
        return roots, vectors, FLOOR - roots[: (roots < FLOOR).sum() if self.pressed is None else self.pressed]

    def frozen(self, intercept: Array, target: Array) -> "Wall":
        """Return the smooth continuation of the penalty around one point."""
        return replace(self, is_strict=False, pressed=len(self._spectrum(intercept, target)[2]))

    def penalty(self, intercept: Array, target: Array) -> tuple[float, Array, Array]:
        """Return the penalty, and its gradients in the intercept and in the target."""
        roots, vectors, short = self._spectrum(intercept, target)
        return -self.stiffness / 2 * float(short @ short), *penalty_gradients(roots, vectors, self.stiffness * short)

    def curvature(self, intercept: Array, target: Array, changes: Array) -> Array:
        """Return minus the penalty's Hessian in some changes of the intercept, a stack of matrices."""
        roots, vectors, short = self._spectrum(intercept, target)
        return penalty_curvature(roots, vectors, self.stiffness * short, np.full(len(short), -self.stiffness), changes)

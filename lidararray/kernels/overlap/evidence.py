"""What data say of some unknowns, as the Gaussian likelihood exp(−½ xᵀΛx + ηᵀx). Leading axes broadcast."""

from typing import NamedTuple

import numpy as np

from ..compiled import Floats


class UpdatedPrior(NamedTuple):
    mean: Floats
    covariance: Floats
    # The logarithm of the data's probability under the prior, up to a constant of the data alone.
    support: Floats


class Evidence(NamedTuple):
    """Λ and η. Unlike a covariance, they can say that nothing is known of some unknowns."""

    precision: Floats
    pull: Floats

    @classmethod
    def none(cls, size: int) -> "Evidence":
        return cls(np.zeros((size, size)), np.zeros(size))

    def joined(self, other: "Evidence") -> "Evidence":
        return Evidence(self.precision + other.precision, self.pull + other.pull)

    def of(self, design: Floats) -> "Evidence":
        """On other unknowns z, where x = `design` z."""
        return Evidence(design.mT @ self.precision @ design, times(design.mT, self.pull))

    def blurred(self, covariance: Floats) -> tuple["Evidence", Floats]:
        """On unknowns that differ from these by a random amount, and the logarithm of the factor that this leaves."""
        spread = np.eye(self.pull.shape[-1]) + self.precision @ covariance
        solved = np.linalg.solve(spread, np.concatenate([self.precision, self.pull[..., None]], axis=-1))
        precision, pull = solved[..., :-1], solved[..., -1]
        support = (np.vecdot(times(covariance, self.pull), pull) - np.linalg.slogdet(spread)[1]) / 2
        return Evidence((precision + precision.mT) / 2, pull), support

    def posterior(self, prior: Floats) -> UpdatedPrior:
        """With a prior of this covariance around zero."""
        spread = np.eye(self.pull.shape[-1]) + prior @ self.precision
        covariance = np.linalg.solve(spread, np.broadcast_to(prior, spread.shape))
        mean = times(covariance, self.pull)
        return UpdatedPrior(mean, covariance, (np.vecdot(mean, self.pull) - np.linalg.slogdet(spread)[1]) / 2)


def times(matrix: Floats, vector: Floats) -> Floats:
    """The product of each matrix and its vector."""
    return np.asarray((matrix @ vector[..., None])[..., 0])

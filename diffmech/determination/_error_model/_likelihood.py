"""All that is known of the errors of an object's rows: the positions, and then the echoes."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from .._observations import Observations
from ._shared import SharedErrors
from ._weights import Errors, crowding, inverse_roots
from ._whitening import Whitening


class Likelihood(NamedTuple):
    own: NDArray[np.float64]
    """`(n + m, 2, 2)` the covariance of each row's independent error."""
    shared: SharedErrors

    @classmethod
    def expected(cls, observations: Observations, comet: bool) -> "Likelihood":
        """Before there are residuals to learn from, or a motion for the clocks' errors."""
        own = Errors.of(observations, comet).with_radar(observations.radar).stated
        own[: len(observations)] *= crowding(observations)[:, None, None] ** 2
        return cls(own, SharedErrors.of(observations))

    def whitening(self, used: NDArray[np.bool_]) -> Whitening:
        rows = inverse_roots(self.own) * used[:, None, None]
        return Whitening.with_offsets(rows, self.shared.tree, self.shared.sigmas)

    def covariances(self) -> NDArray[np.float64]:
        """Of each row, with all that it shares."""
        found, variances = self.own.copy(), self.shared.variances()
        found[: len(variances), [0, 1], [0, 1]] += variances
        return found

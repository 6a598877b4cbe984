"""Which method an orbit's impact probabilities need."""

from ._impacts import NEGLIGIBLE, Assessment
from ._linear import Survey, linear_impacts
from ._region import Region
from ._search import searched

_FEW_SURVIVORS = 1e-4  # of an impact: fewer are not followed any further


def assess(region: Region, found: Survey) -> Assessment:
    """The linear covariance wherever it proves to hold, and a search if that leaves anything."""
    linear, holds = linear_impacts(region, found)
    # The nominal orbit says nothing of what follows its own impact.
    ended = any(x.impact for x in found.encounters)
    survivors = 1 - sum(x.probability for x in linear) if ended else 0.0
    if holds and not found.may_stray and survivors < _FEW_SURVIVORS:
        return Assessment(linear, "linear", max(survivors, NEGLIGIBLE))
    return searched(region.as_ensemble(), found, linear)

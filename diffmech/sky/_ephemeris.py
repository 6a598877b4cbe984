"""The Sun, Moon and planets as a differentiable function of time."""

import math

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, ScalarLike
from numpy.typing import NDArray

from diffmech._errors import InputError
from diffmech.sky._constants import BODIES
from diffmech.sky._de440 import (
    DE440_SPAN,
    INTERVAL,
    INTERVALS,
    TERMS,
    body_state,
    fill_polynomials,
    require_covered,
)

__all__ = ["DE440_SPAN", "Ephemeris", "body_state"]

_MARGIN = 4  # intervals on either side: the light time from 2,700 au
_TABLE_LENGTHS = (4096, 16384, 65536, INTERVALS)


class Ephemeris(eqx.Module):
    """A stretch of DE440, as a function of `t`, the days since `epoch`.

    Every field is an array, so that code compiled for one stretch serves for any other with a table
    of the same length. Pass it to compiled functions as an argument.
    """

    table: Float[Array, "intervals 14 33"]
    """For each four days, a polynomial per coordinate, highest power first; then unused rows."""
    epoch: Float[Array, ""]
    """The `tdb` at which `t` is zero."""
    span: Float[Array, " 2"]
    """The first and last valid `t`."""
    offset: Float[Array, " 2"]
    """The `t` at the middle of the first row, as an exact part and a remainder below a day."""
    last_row: Float[Array, ""]

    @classmethod
    def load(cls, first: float, last: float, epoch: float = 0.0) -> "Ephemeris":
        """Load the `tdb` from `first` to `last`, and 16 days either side where DE440 has them."""
        if jax.dtypes.canonicalize_dtype(np.float64) != np.float64:
            raise InputError(
                "the ephemeris needs float64, which is off: set JAX_ENABLE_X64=1, or call "
                "jax.config.update('jax_enable_x64', True)"
            )
        first, last, epoch = float(first), float(last), float(epoch)
        require_covered([first, last, epoch])
        if first > last:
            raise InputError(f"the span from {first} to {last} runs backwards: swap its ends")
        start = max(math.floor((first - DE440_SPAN[0]) / INTERVAL) - _MARGIN, 0)
        stop = min(math.ceil((last - DE440_SPAN[0]) / INTERVAL) + _MARGIN, INTERVALS)
        table = _empty_table(next(n for n in _TABLE_LENGTHS if n >= stop - start))
        fill_polynomials(table[: stop - start], start)
        ends = DE440_SPAN[0] + INTERVAL * np.array([start, stop])
        offset = np.array([ends[0] + INTERVAL / 2 - round(epoch), round(epoch) - epoch])
        leaves = (table, np.float64(epoch), ends - epoch, offset, np.float64(stop - start - 1))
        return cls(*jax.device_put(leaves))

    def positions(self, t: ScalarLike) -> Float[Array, "11 3"]:
        """Barycentric positions of `BODIES`. Outside `span`: NaN if traced, else `InputError`."""
        return self._evaluate(self._checked(t))

    def states(self, t: ScalarLike) -> tuple[Float[Array, "11 3"], Float[Array, "11 3"]]:
        """Barycentric positions and velocities of `BODIES`."""
        time = self._checked(t)
        return jax.jvp(self._evaluate, (time,), (jnp.ones_like(time),))

    def _evaluate(self, t: Float[Array, ""]) -> Float[Array, "11 3"]:
        first, last = self.span
        row = jnp.floor((jax.lax.stop_gradient(t) - first) / INTERVAL)
        row = jax.lax.clamp(0.0, row, self.last_row)
        # The large terms cancel exactly, so x is as precise as t however long the table is.
        since_middle = t - (self.offset[0] + INTERVAL * row) - self.offset[1]
        x = since_middle * jax.lax.select((t >= first) & (t <= last), 2 / INTERVAL, np.nan)
        coefficients = jax.lax.dynamic_index_in_dim(
            self.table, row.astype(jnp.int32), keepdims=False, allow_negative_indices=False
        )
        return jnp.sum(_powers(x)[:, None] * coefficients, axis=0).reshape(len(BODIES), 3)

    def _checked(self, t: ScalarLike) -> Float[Array, ""]:
        if np.ndim(t) != 0:
            raise InputError(f"t has shape {np.shape(t)}: give one time, or use jax.vmap")
        if not isinstance(t, jax.core.Tracer) and not isinstance(self.span, jax.core.Tracer):
            first, last = np.asarray(self.span)
            if not first <= np.asarray(t) <= last:
                raise InputError(
                    f"t = {t} is outside the loaded ephemeris, which runs from {first} to {last} "
                    "days after its epoch: give Ephemeris.load a span that includes it"
                )
        return jnp.asarray(t, dtype=jnp.float64)


def _powers(x: Float[Array, ""]) -> Float[Array, " 14"]:
    """x¹³, ..., x, 1 by repeated squaring, which unlike `pow` is cheap and smooth at zero."""
    exponents = np.arange(TERMS)[::-1]
    powers = jnp.where(exponents & 1 > 0, x, 1.0)
    for bit in (2, 4, 8):
        x = x * x
        powers = powers * jnp.where(exponents & bit > 0, x, 1.0)
    return powers


def _empty_table(length: int) -> NDArray[np.float64]:
    """Zeros on a 64-byte boundary: JAX shares them on a CPU, and unused rows take no memory."""
    shape = (length, TERMS, 3 * len(BODIES))
    buffer = np.zeros(math.prod(shape) + 8)
    skip = -buffer.ctypes.data % 64 // buffer.itemsize
    return buffer[skip : skip + math.prod(shape)].reshape(shape)

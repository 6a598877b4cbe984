"""Writes `simulated.bsp` with NAIF's toolkit, and `simulated.json` with what it reads there.

Run it with `spiceypy` installed. The states are rough on purpose: through smooth ones, a polynomial
of the wrong degree or on the wrong rows would give nearly the right answer.
"""

import ctypes
import json
from pathlib import Path

import numpy as np
import spiceypy as spice
from spiceypy.utils.libspicehelper import libspice

KERNEL = Path(__file__).with_name("simulated.bsp")
EARTH, GM, START, END, ROWS = 399, 398600.0, 7.6e8, 7.6e8 + 6000, 10
rng = np.random.default_rng(1)


def states(times):
    exact = np.array([spice.conics([42000, 0.3, 0.5, 1, 2, 0, START, GM], t) for t in times])
    return exact + rng.normal(size=exact.shape) * np.repeat([1, 1e-3], 3)


def packets(times, subtype):
    if subtype:
        return states(times)
    return np.c_[states(times), states(times)[:, 3:], 1e-4 * rng.normal(size=(len(times), 3))]


def difference_lines(most):
    ends, lines = np.linspace(START, END, 3)[1:], []
    for end, state in zip(ends, states(ends), strict=True):
        back, orders = np.cumsum(rng.uniform(2000, 4000, most)), rng.integers(most - 5, most - 1, 3)
        differences = 1e-4 * rng.normal(size=3 * most)
        interleaved = state.reshape(2, 3).T.ravel()
        lines.append(np.r_[end, back, interleaved, differences, orders.max() + 1, orders])
    return np.array(lines), ends


def fortran(name, *arguments):
    """A routine that has no wrapper: all goes by reference, and the lengths of text go last."""
    arrays = [np.asarray(x) for x in arguments]
    arrays = [np.array(x, np.int32 if x.dtype.kind == "i" else None, order="C") for x in arrays]
    lengths = [len(x) for x in arguments if isinstance(x, bytes)]
    getattr(libspice, name)(*(x.ctypes.data_as(ctypes.c_void_p) for x in arrays), *lengths)
    assert not spice.failed()


def write(file):
    """A body's number is minus its segment's type, and then any subtype."""
    even, step = np.linspace(START, END, ROWS, retstep=True)
    uneven = even + np.r_[0, rng.uniform(-200, 200, ROWS - 2), 0]
    span, raw = (START, END, "s"), (EARTH, b"J2000", START, END, b"s")
    spice.spkw02(file, -2, EARTH, "J2000", *span, 2000, 3, 4, 1e4 * rng.normal(size=45), START)
    spice.spkw03(file, -3, EARTH, "ECLIPJ2000", *span, 2000, 3, 3, rng.normal(size=72), START)
    spice.spkw08(file, -8, EARTH, "B1950", *span, 4, ROWS, states(even), START, step)
    spice.spkw09(file, -9, EARTH, "J2000", *span, 5, ROWS, states(uneven), uneven)
    spice.spkw12(file, -12, EARTH, "J2000", *span, 7, ROWS, states(even), START, step)
    spice.spkw13(file, -13, EARTH, "J2000", *span, 5, ROWS, states(uneven), uneven)
    for subtype, degree in (0, 7), (1, 5):
        data = packets(uneven, subtype)
        fortran("spkw18_", file, subtype, -180 - subtype, *raw, degree, ROWS, data, uneven)
    bounds = np.linspace(START, END, 4)
    epochs = np.linspace(bounds[:-1], bounds[1:], 6).T
    data = np.concatenate([packets(times, subtype).ravel() for subtype, times in enumerate(epochs)])
    fortran("spkw19_", file, -19, *raw, 3, [6] * 3, [0, 1, 2], [7, 3, 7], data, epochs, bounds, 1)
    fortran("spkw01_", file, -1, *raw, 2, *difference_lines(15))
    fortran("spkw21_", file, -21, *raw, 2, 91, *difference_lines(20))
    # From another spacecraft, but for a later segment in its middle.
    spice.spkw13(file, -100, -9, "ECLIPJ2000", *span, 3, 4, states(bounds) / 2, bounds)
    middle = even[3:6]
    spice.spkw13(file, -100, EARTH, "J2000", *middle[::2], "s", 3, 3, states(middle), middle)
    # These two are to be refused: a type that is not read, and a center that is not in DE440.
    spice.spkw05(file, -5, EARTH, "J2000", *span, GM, 4, states(bounds), bounds)
    spice.spkw13(file, -599, 599, "J2000", *span, 3, 4, states(bounds), bounds)


if __name__ == "__main__":
    KERNEL.unlink(missing_ok=True)
    write(file := spice.spkopn(str(KERNEL), "simulated", 0))
    spice.spkcls(file)
    spice.furnsh(str(KERNEL))
    seconds = [START + x for x in (0, 120, 1200, 2460, 3600, 5820, 6000)]
    bodies = -1, -2, -3, -8, -9, -12, -13, -180, -181, -19, -21, -100
    found = {x: [spice.spkgeo(x, t, "J2000", EARTH)[0].tolist() for t in seconds] for x in bodies}
    KERNEL.with_suffix(".json").write_text(json.dumps({"seconds": seconds, "states": found}) + "\n")

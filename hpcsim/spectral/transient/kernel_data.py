"""The data that Python shares with the compiled integrator: its memory and its coefficients.

This file imports no numba, so that a cached kernel can run without it.

The coefficients are those of Rodas5P, an L-stable Rosenbrock method of order 5 with dense
output. It is G. Steinebach's method, with the values that OrdinaryDiffEq.jl gives. Its stages
are

    (1/γh − A) U_i = f(t + c_i h, x + Σ a_ij U_j) + d_i h ∂f/∂t + Σ C_ij U_j / h,

and the last of them is the error of the embedded method of order 4.
"""

from typing import Any, NamedTuple

import numpy as np

WIDTH = 4  # of a vector. Blocks are padded to a multiple of it.
# The vectors at the start of `Arrays.work`, each of length `stride`. The inverses follow them.
STATE, TRIAL, SLOPE, STAGES, TERMS, STACK, VECTORS = 0, 1, 2, 3, 11, 27, 35
WAVE_TERMS = STACK - TERMS  # of the series of a cosine that count
MOST_TERMS = 48
# The columns of `Arrays.intervals`. The amounts at the start follow them, and then their slopes.
START, END, SPEED, FIRST_STEP, AMOUNTS = range(5)
# The values of `status`.
PAUSED, FINISHED, UNRESOLVED, OVERFLOWED = range(4)


class Arrays(NamedTuple):
    """The arrays that the kernel works on. It has pointers to them, and so sees them flat."""

    # By block:
    starts: Any  # its first unknown
    sizes: Any  # its unknowns, without the padding
    inverses: Any  # where its inverse lies in `work`
    break_even: Any  # the step × the spectral radius from which an implicit step is the cheaper
    watched: Any  # the block that must be small when this one is the last
    # The U_u, in entries that each add a piece of a diagonal to one vector of rows:
    bounds: Any  # (vector, 3): its first entry from the block below, its own block and that above
    units: Any
    columns: Any  # the first of each entry
    sources: Any  # the same place in its unit's vector of the `STACK`
    values: Any  # (entry, WIDTH)
    tableau: Any
    # The problem:
    intervals: Any  # spans in which the flow is smooth. One of no length is a steady start.
    times: Any
    outputs: Any  # (time, low): the unknowns up to degree 4
    # Working space:
    work: Any
    forcing: Any  # (term, unit): the series of the amounts, and then those that were factorised
    series: Any  # (term, low): of the unknowns up to degree 4, in the share of the step


INTEGER_ARRAYS = "starts", "sizes", "inverses", "watched", "bounds", "units", "columns", "sources"

# The numbers of a run. The kernel can return at any step, and goes on from these.
RUN = np.dtype(
    [
        *((name, "i8") for name in ("stride", "unit_count", "interval_count", "time_count")),
        ("is_wave", "i8"),  # whether the amounts go as cos t
        ("lowest", "i8"),  # the bounds on `top`
        ("limit", "i8"),
        ("diffusivity", "f8"),
        ("tolerance", "f8"),  # of a step, relative to the departure from isotropy
        ("cut_off_tolerance", "f8"),  # for the degrees beyond the watched block
        ("slenderness", "f8"),  # the most by which the stress magnifies an error in the unknowns
        ("status", "i8"),
        ("top", "i8"),  # the last block in use
        ("highest", "i8"),  # that it has been
        ("interval", "i8"),
        ("output", "i8"),  # the next of `times`
        ("time", "f8"),  # since the start of the interval
        ("step", "f8"),  # proposed for the next implicit step
        ("factorised", "f8"),  # the step for which the inverses hold, or 0
        ("wait", "f8"),  # the time until an implicit step is tried again
        ("patience", "f8"),  # the next such wait, in steps that break even
    ]
)


# Rodas5P.
GAMMA = 0.21193756319429014
STAGE_COUNT, DENSE_ORDER = 8, 4

_SIXTH = -7.502846399306121, 2.561846144803919, -11.627539656261098, -0.18268767659942256
_SIXTH_ROW = (*_SIXTH, 0.030198172008377946)
# fmt: off
_A = [
    (),
    (3.0,),
    (2.849394379747939, 0.45842242204463923),
    (-6.954028509809101, 2.489845061869568, -10.358996098473584),
    (2.8029986275628964, 0.5072464736228206, -0.3988312541770524, -0.04721187230404641),
    _SIXTH_ROW,
    (*_SIXTH_ROW, 1.0),
    (*_SIXTH_ROW, 1.0, 1.0),
    (*_SIXTH_ROW, 1.0, 1.0, 1.0),  # the result
]
_C = [
    (),
    (-14.155112264123755,),
    (-17.97296035885952, -2.859693295451294),
    (147.12150275711716, -1.41221402718213, 71.68940251302358),
    (165.43517024871676, -0.4592823456491126, 42.90938336958603, -5.961986721573306),
    (24.854864614690072, -3.0009227002832186, 47.4931110020768, 5.5814197821558125,
     -0.6610691825249471),
    (30.91273214028599, -3.1208243349937974, 77.79954646070892, 34.28646028294783,
     -19.097331116725623, -28.087943162872662),
    (37.80277123390563, -3.2571969029072276, 112.26918849496327, 66.9347231244047,
     -40.06618937091002, -54.66780262877968, -9.48861652309627),
]
_TIMES = 0, 3 * GAMMA, 0.4095798393397535, 0.9769306725060716, 0.4288403609558664, 1, 1, 1
_D = GAMMA, -2 * GAMMA, -0.3384627126235924, 1.8046452872882734, 2.325825639765069
# The k_n in x(θ) = (1 − θ) x(0) + θ x(1) + θ (1 − θ) (k_1 + θ k_2 + θ² k_3).
_K = np.array([
    (25.948786856663858, -2.5579724845846235, 10.433815404888879, -2.3679251022685204,
     0.524948541321073, 1.1241088310450404, 0.4272876194431874, -0.17202221070155493),
    (-9.91568850695171, -0.9689944594115154, 3.0438037242978453, -24.495224566215796,
     20.176138334709044, 15.98066361424651, -6.789040303419874, -6.710236069923372),
    (11.419903575922262, 2.8879645146136994, 72.92137995996029, 80.12511834622643,
     -52.072871366152654, -59.78993625266729, -0.15582684282751913, 4.883087185713722),
])
# fmt: on
_POWERS = _A[-1] + _K[0], _K[1] - _K[0], _K[2] - _K[1], -_K[2]

# Where the parts begin in the flat table. `DENSE` has the terms in θ to θ⁴.
ARGUMENTS, COUPLINGS, TIMES, DRIFTS, DENSE = (STAGE_COUNT * row for row in (0, 9, 17, 18, 19))
TABLEAU = np.concatenate(
    [np.pad(row, (0, STAGE_COUNT - len(row))) for row in (*_A, *_C, _TIMES, _D, *_POWERS)]
)

"""Fields on a mesh, as the kernels see them: y′ = r(t, y) + M⁻¹ (A y + b(t, y)).

The unknowns y are the fields at the nodes; the continuous variables; the integral of the total rate; and the sites'
counts, if they follow their mean. After those come the counts that only jump. A is constant, and holds the diffusion
and the transport. r is the *rate*, which is taken at the nodes, and b the *load*, which is integrated against
the basis.
"""

from typing import Any, NamedTuple

from pdmp_fem.arrays import Floats, Integers, new_record
from pdmp_fem.flows.fields.program import Program
from pdmp_fem.flows.fields.skyline import Skyline
from pdmp_fem.flows.ode.equations import Equations
from pdmp_fem.flows.ode.state import Flow

# The routines. All act on `trial`.
NEEDED = 0  # The integrals that the flow, the rates and the conditions need.
OBSERVED = 1  # All the integrals.
RIGHT_HAND_SIDE = 2  # r and b.
TRANSPORT = 3  # Add A y to the load.
BOUNDARY = 4  # The values at the `fixed` unknowns.
LINEARISE = 5  # The derivatives of the local terms, after the right-hand side.
TURNED = 6  # Put in weights[0] the number of conditions at sites that have turned.
REARM = 7  # Between steps: arm the false conditions at sites, count those that are due, and add up negative rates.
MASS_SOLVE, SOLVE = 8, 9  # `right_hand_side.solve`, with the factors that the external solver has last given.
CHANNELS = 10
# Then each channel has these: its weight at each site; making every site due; copying one site's values to their
# slots; its change to the fields; and copying them back. The last channel is the start.
WEIGH, ARM, ENTER_SITE, CHANGE, LEAVE_SITE, PER_CHANNEL = range(6)
# A block is held to the tolerance as a whole; or a population's, at each node. A positive one cannot go under 0.
WHOLE, POPULATION, POSITIVE = range(3)


class Unknowns(NamedTuple):
    """How y is laid out. `size` of it is integrated, which is a whole number of lanes."""

    nodes: int
    variables: int  # How many continuous variables follow the fields.
    first_variable: int
    size: int
    blocks: Integers  # Each field, variable and count's start and end; and its kind.
    weights: Floats  # Of the mean square over a block.
    cell_nodes: Integers
    steepest: float  # The least ratio of a population across a cell that the mesh follows.
    faintest: float  # The share of its peak under which a population is no longer followed.
    fixed: Integers  # Those with a boundary value.
    saved: Integers
    initial: Floats
    unit: Floats  # The unknowns of the function 1.


class Solver(NamedTuple):
    """How linear systems are solved: as banded ones, or by the function at the address `external`.

    That function is in `coupled/fields/external.py`.
    """

    external: int
    masses: Floats  # The diagonal of M, where the systems are banded.
    inverse_masses: Floats  # These two are 0 at the fixed unknowns.
    free: Floats
    plain: Skyline  # Of A.
    stiff: Skyline  # Of the Jacobian's local part. It has no rows if those systems are external.
    has_loads: bool
    rungs: int  # Steps are 2^(k / rungs), so that external factors serve again. 0 if they may be of any length.
    factors: Floats  # For the continuous variables.
    pivots: Integers


class Control(NamedTuple):
    tolerance: float
    shortest: float  # In a step this short, what grows from 0 is not held to its own size.
    longest: float
    finest: float  # A step that is this share of the time, and fails, is stuck.
    always_stiff: bool
    settles: bool  # Whether to look for rest.
    tracked: bool  # Whether a switch or a gauge reads an integral.
    first_slope: int  # The slot of the first moving integral's time derivative.


class Vectors(NamedTuple):
    """Scratch, and the present step."""

    trial: Floats
    rate: Floats
    load: Floats
    prescribed: Floats
    weights: Floats  # Of the sites.
    known: Floats
    update: Floats
    scale: Floats
    explicit: Floats  # (stage, unknown)
    implicit: Floats
    polynomial: Floats  # (power, unknown): the increment over a fraction θ of the step is θ Σ c_k θ^k.
    secants: Floats  # (residual or step, pair, unknown)
    kept: Floats
    slots: Floats  # (copy, slot)


class Jumps(NamedTuple):
    """What each channel does to the fields.

    A pilot path adds to the `tape` a row for each jump: its time, channel and site, then its draws. A path that repeats
    it takes channel k's from the row cursors[k], if that is under ends[k].
    """

    changes: Integers  # (channel, field): 0, or 1 to add, or 2 to replace.
    sites: Integers
    site_slot: int
    first_draw: int
    tape: Floats
    cursors: Integers
    ends: Integers


class Fields(NamedTuple):
    """`now`, `y` and `noise` belong to a path's state."""

    now: Any
    y: Floats
    noise: Floats  # The rounding error of each block's right-hand side.
    equations: Equations
    flow: Flow
    program: Program
    unknowns: Unknowns
    solver: Solver
    control: Control
    vectors: Vectors
    jumps: Jumps


def new_now() -> Any:
    """The step control's memory.

    `restart` is the step that suited just after the last jump, and `additive` the last one before the flow was taken
    for stiff. The flow last jumped at `since`, and last `moved` at that time. `end` is where the step must be cut.
    """
    integers = "suspicion patience age pairs iterations site taped"
    return new_record("next restart additive since moved end", integers, "stiff jumped turns")

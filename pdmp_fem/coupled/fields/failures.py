"""Why the fields could not go on: the key, the place, the cause and the fix."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from pdmp_fem.coupled.fields.building import Builder
from pdmp_fem.coupled.fields.geometry import shown
from pdmp_fem.coupled.fields.system import FieldSystem
from pdmp_fem.flows.fields.operations import operate_from_python
from pdmp_fem.flows.ode.state import SLOPE
from pdmp_fem.formulas.expression import Expression, evaluate, names
from pdmp_fem.formulas.integrals import density
from pdmp_fem.formulas.lookup import extrapolation


def _samples(builder: Builder) -> list[dict[str, Any]]:
    """The value of every name, for the fields in `trial`: at the nodes, and at the points of the quadrature."""
    known: dict[str, Any] = dict(zip(builder.coupled.formulation.names, builder.fields.flow.values, strict=False))
    known |= dict.fromkeys(map(density, builder.system.site_of), 1.0)
    buffers, discrete, found = builder.places.buffers, builder.discrete, []
    for at, matrix in ((discrete.quadrature.at, discrete.quadrature.values), (discrete.nodes, None))[
        : 2 - (discrete.reduction is not None)
    ]:
        fields = {name: buffers[name] if matrix is None else matrix @ buffers[name] for name in builder.places.on_mesh}
        found.append(known | fields | dict(zip(builder.geometry.traits, at, strict=True)))
    return found


def cause_of_failure(builder: Builder, formulas: Mapping[str, Expression], where: str) -> str:
    """The first of these formulas that is not finite somewhere, or is a negative diffusion; or nothing."""
    traits = builder.geometry.traits
    for values in _samples(builder):
        for key, formula in formulas.items():
            key, _, entry = key.partition(" ")
            if not names(formula) <= values.keys():
                continue
            found = np.broadcast_to(evaluate(formula, values), values[traits[0]].shape)
            negative = (found < 0) & (key.endswith(".diffusion") and entry[1] == entry[-2])
            if (bad := negative | ~np.isfinite(found)).any():
                place = f"{where}, where {shown(traits, [values[trait][bad.argmax()] for trait in traits])}"
                if negative.any():
                    return f"{key}: is negative {place}. Keep it 0 or more, as with max(…, 0)."
                cause = extrapolation(formula, values) or "is not finite. Guard it, as in sqrt(max(u, 0))."
                return f"{key}, {place}: {cause}"
    return ""


def cause_of_stall(builder: Builder, system: FieldSystem, where: str) -> str:
    """Why no step could be made from the present state; or nothing, if a continuous variable is at fault."""
    fields, vectors, flow = builder.fields, builder.vectors, builder.fields.flow
    if builder.external and builder.external.error:
        return (
            f"A linear system of the fields could not be solved {where} ({builder.external.error!r}). Use fewer cells."
        )
    start, values, time = fields.y[: builder.size].copy(), flow.values.copy(), flow.values[0]
    slope = np.nan_to_num(vectors.explicit[0] + vectors.implicit[0])
    growth = {
        name: np.abs(slope[span]).max() / (np.abs(start[span]).max() or np.inf)
        for name, span in builder.spans.items()
        if span.stop <= builder.size
    }
    name = max(growth, key=growth.__getitem__, default="")
    if name in system.fields and growth[name] * time > 1e7:
        node = np.abs(builder.discrete.at_nodes(start[builder.spans[name]])).argmax()
        place = shown(builder.geometry.traits, builder.discrete.space.nodes[:, node])
        return (
            f"The field {name} blows up {where}, near {place}. "
            f"Check fields.{name}.reaction, or stop the path before there."
        )
    integrals = {system.keys[own]: system.integrals[own].formula for own in builder.coupled.needed}
    for ahead in (0.0, 1e-10 * time, 1e-6 * time):
        flow.values[0] = time + ahead
        operate_from_python(flow, SLOPE, 0.0, start + ahead * slope)
        vectors.trial[: builder.size] = fields.y[: builder.size]
        for own in builder.coupled.needed:
            if system.integrals[own].place and np.isnan(flow.values[builder.writer.slots[own]]):
                return (
                    f"{system.keys[own]}: the place of at(…) has left the domain {where}. "
                    "Hold it inside, with min and max."
                )
        if cause := cause_of_failure(builder, integrals | system.formulas, where):
            return cause
    flow.values[:] = values
    if fields.unknowns.variables or flow.now["undefined"] or not system.fields:
        return ""
    return (
        f"The field {name} changes too fast for any step {where}. "
        f"Check fields.{name}.reaction for a pole, or a step in {name}."
    )

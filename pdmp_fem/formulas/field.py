"""Functions of the traits."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Literal

import numpy as np

from pdmp_fem.arrays import Floats
from pdmp_fem.errors import StudyError
from pdmp_fem.formulas.algebra import STEPWISE
from pdmp_fem.formulas.expression import Expression, evaluate, linear_terms, operations
from pdmp_fem.formulas.lookup import extrapolation

Sign = Literal["any", "nonnegative", "positive"]
_STEPS = (*STEPWISE, "where")


@dataclass(frozen=True)
class Call:
    """A user's NumPy function. `arguments` names the traits that it takes, or is None if it takes all in order."""

    function: Callable[..., Any] = field(compare=False)
    identity: int  # Compared in its place, as not every callable can be hashed.
    arguments: tuple[str, ...] | None
    parameters: tuple[tuple[str, float], ...]

    def __call__(self, traits: dict[str, Any]) -> Any:
        if self.arguments is None:
            return self.function(*traits.values(), **dict(self.parameters))
        return self.function(**{name: traits[name] for name in self.arguments}, **dict(self.parameters))


@dataclass(frozen=True)
class Field:
    """A formula with its parameters filled in, or a Python function. Equal fields share their assembly."""

    source: Expression | Call
    traits: tuple[str, ...]
    key: str = field(default="", compare=False)
    sign: Sign = field(default="any", compare=False)

    def __hash__(self) -> int:
        return self._hash

    @cached_property
    def _hash(self) -> int:
        return hash((self.source, self.traits))

    @property
    def constant(self) -> float | None:
        return self.source if isinstance(self.source, float) else None

    @property
    def smooth(self) -> bool:
        """Whether the field is sure to be continuous: a formula with no comparison, `where` or `floor`."""
        return not isinstance(self.source, Call) and not any(part[0] in _STEPS for part in operations(self.source))

    def __call__(self, points: Floats) -> Floats:
        """Values at points whose first axis is the trait. They are sure to be finite."""
        traits = dict(zip(self.traits, points, strict=True))
        raw = self._call(self.source, traits) if isinstance(self.source, Call) else evaluate(self.source, traits)
        values = np.broadcast_to(raw, points.shape[1:])
        finite = np.isfinite(raw)
        if not (np.all(finite) or isinstance(self.source, Call)) and (beyond := extrapolation(self.source, traits)):
            raise StudyError(f"{self.key}: {beyond}")
        self._require(finite, values, points, "a finite number")
        return values

    def check(self, points: Floats) -> Floats:
        """The field's values at these points, after refusing any of the wrong sign."""
        values = self(points)
        if isinstance(self.source, Call):
            self._require_pointwise(self.source, points, values)
        if self.sign != "any":
            holds, wanted = (values > 0, "positive") if self.sign == "positive" else (values >= 0, "0 or more")
            self._require(holds, values, points, wanted)
        return values

    def terms(self) -> tuple[tuple[float, "Field"], ...]:
        """The field as Σ factor × shape."""
        if isinstance(self.source, Call):
            return ((1.0, self),)
        return tuple((factor, replace(self, source=shape, sign="any")) for factor, shape in linear_terms(self.source))

    def place(self, point: Floats) -> str:
        return ", ".join(f"{trait} = {value:.6g}" for trait, value in zip(self.traits, point, strict=True))

    def _call(self, call: Call, traits: dict[str, Any]) -> Floats:
        shape = traits[self.traits[0]].shape
        try:
            with np.errstate(all="ignore"):
                # Flat copies: the function may index them, or write to them.
                values = np.asarray(call({name: np.array(y).ravel() for name, y in traits.items()}))
            values = values.astype(np.float64, casting="same_kind")
            return values.reshape(shape) if values.ndim else values
        except StudyError as error:
            raise StudyError(f"{self.key}: {error}") from None
        except Exception as error:
            raise StudyError(
                f"{self.key}: the function failed ({type(error).__name__}: {error}). It must take one array for each "
                f"trait ({', '.join(self.traits)}), and return a real array of the same length."
            ) from error

    def _require_pointwise(self, call: Call, points: Floats, values: Floats) -> None:
        """Refuse a function whose value at a point depends on the other points that it is given."""
        traits, some = dict(zip(self.traits, points, strict=True)), slice(None, 0, -1 - len(values) // 50)
        try:
            again = self._call(call, {name: y[some] for name, y in traits.items()})
            again = again if again.ndim else self._call(call, {name: y[:0] for name, y in traits.items()})
        except StudyError:
            again = np.array(np.nan)
        if not np.allclose(again, values[some], rtol=1e-6, atol=1e-9 * np.abs(values).max(initial=0)):
            first = self.traits[0]
            raise StudyError(
                f"{self.key}: the function must give each point its own value. Each argument holds one trait at all "
                f"the points, so {first}[0] is the first point, not the first trait: write {first}."
            )

    def _require(self, holds: Any, values: Floats, points: Floats, wanted: str) -> None:
        if np.all(holds):
            return
        index = np.argmin(np.broadcast_to(holds, values.shape))
        place = self.place(points.reshape(len(points), -1)[:, index])
        raise StudyError(
            f"{self.key}: is {values.flat[index]:.6g} at {place}, and must be {wanted} over the whole domain. "
            "Change the formula, or the domain."
        )

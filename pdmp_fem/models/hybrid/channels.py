"""A jump in formulas, and what stands in for its draws in the methods that make none."""

from collections.abc import Collection
from typing import NamedTuple

from pdmp_fem.coupled.fields.system import Action
from pdmp_fem.formulas.algebra import STEPWISE, combine, times, total
from pdmp_fem.formulas.draws import LAWS, Draw
from pdmp_fem.formulas.expression import Expression
from pdmp_fem.formulas.moments import expectation


class Effect(NamedTuple):
    variable: str
    amount: Expression
    replaces: bool

    @property
    def change(self) -> Expression:
        return ("-", self.amount, self.variable) if self.replaces else self.amount


class Channel(NamedTuple):
    """A jump. Its `trigger` is its rate, or its condition if it is forced. One with set times has the condition 0."""

    label: str
    forced: bool
    trigger: Expression
    effects: tuple[Effect, ...]
    draws: tuple[Draw, ...] = ()
    every: float = 0.0
    times: tuple[float, ...] = ()
    name: str = ""  # The user's, which another jump may share.
    action: Action = Action()

    @property
    def formulas(self) -> list[Expression]:
        """Those that are evaluated when it fires."""
        return [*(x for draw in self.draws for x in draw.arguments), *(effect.amount for effect in self.effects)]


def fractional_law(amount: Expression, draws: Collection[Draw]) -> str:
    """The law of a draw that is not whole, if the amount has one that no rounding or comparison encloses."""
    if isinstance(amount, tuple):
        parts = () if amount[0] in STEPWISE else amount[2:] if amount[0] == "where" else amount[1:]
        laws = [law for part in parts if (law := fractional_law(part, draws))]
        return laws[0] if len(laws) == 1 or (laws and amount[0] != "-") else ""  # x − mod(x, 1) is whole.
    return next((draw.law for draw in draws if draw.name == amount and not LAWS[draw.law].whole), "")


def in_the_mean(jump: Channel) -> Channel:
    """The jump with the mean of each amount."""
    effects = (effect._replace(amount=expectation(effect.amount, jump.draws)) for effect in jump.effects)
    changes = (change._replace(amount=expectation(change.amount, jump.draws)) for change in jump.action.changes)
    return jump._replace(effects=tuple(effects), draws=(), action=jump.action._replace(changes=tuple(changes)))


def with_two_moments(jump: Channel) -> list[Channel]:
    """Jumps with no draws that make the same diffusion as this one.

    One has the mean change. For each column L of the Cholesky factor of the changes' covariance, two more have the
    changes ±L at half the rate: they add its noise, and no drift.
    """
    mean, count = in_the_mean(jump), len(jump.effects)
    deviations = [("-", own.amount, average.amount) for own, average in zip(jump.effects, mean.effects, strict=True)]
    columns: list[list[Expression]] = []
    for j in range(count):
        covariances = [expectation(("*", deviations[i], deviations[j]), jump.draws) for i in range(count)]
        left = [combine("-", covariances[i], total([times(c[i], c[j]) for c in columns])) for i in range(count)]
        # A pivot that is only rounding is that of a change which the earlier ones determine.
        positive, root = combine("<", times(1e-12, combine("abs", covariances[j])), left[j]), combine("sqrt", left[j])
        columns.append(
            [combine("where", positive, combine("/", x, root), 0.0) if i >= j else 0.0 for i, x in enumerate(left)]
        )
    noises = [
        tuple(Effect(e.variable, times(sign, x), False) for e, x in zip(jump.effects, column, strict=True) if x != 0)
        for column in columns
        for sign in (1.0, -1.0)
    ]
    return [mean, *(mean._replace(trigger=times(0.5, jump.trigger), effects=noise) for noise in noises if noise)]

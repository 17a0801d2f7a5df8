"""Jumps that act on fields, or happen at sites, as channels of the hybrid loop."""

from collections.abc import Callable

from pdmp_fem.coupled.fields.system import Action, Change, Equation, SiteSet, here
from pdmp_fem.formulas.algebra import combine, replace, times
from pdmp_fem.formulas.draws import Draw
from pdmp_fem.formulas.expression import CHOOSE, Expression, names
from pdmp_fem.formulas.integrals import Integral, density
from pdmp_fem.models.hybrid.channels import Channel, Effect
from pdmp_fem.models.hybrid.formulas import Formulas
from pdmp_fem.models.hybrid.jumps import REAL_COUNTS, for_method, require_whole
from pdmp_fem.models.table import Table

NEGATIVE = "negative rates of "  # Before a jump's label: the name of the sum of its rates under 0.


def _mapped(jump: Channel, change: Callable[[Expression], Expression]) -> Channel:
    """The jump with each amount, and each argument of a draw, changed."""
    return jump._replace(
        effects=tuple(effect._replace(amount=change(effect.amount)) for effect in jump.effects),
        draws=tuple(draw._replace(arguments=tuple(map(change, draw.arguments))) for draw in jump.draws),
    )


class SpatialJumps:
    """Collects the `jumps`. In the mean field they add to the `equations`, and give the sites' counts their `drifts`.

    A jump at a site acts on variables that hold that site's values, of which the counts are the `own_counts`.
    """

    def __init__(
        self, study: Table, formulas: Formulas, method: str, equations: dict[str, Equation], sites: dict[str, SiteSet]
    ) -> None:
        assert formulas.integrals
        self.study, self.formulas, self.integrals, self.method = study, formulas, formulas.integrals, method
        self.equations, self.sites = equations, sites
        self.jumps: list[Channel] = []
        self.drifts: dict[str, Expression] = {}
        self.own_counts: dict[str, None] = {}

    def read_counts(self, name: str, table: Table) -> None:
        """A set's initial counts. Drawn ones get an unlabelled jump, which fires at each site at the start."""
        draws, effects, whole = list[Draw](), list[Effect](), self.method not in REAL_COUNTS
        if not table.values:
            table.refuse("", "the sites have no count. Give one, as in counts = { open = 0 }.")
        for count in table.values:
            earlier, formula = len(draws), self.formulas.read(table, count, draws)
            jump = Channel("", True, 0.0, (Effect(count, formula, True),), tuple(draws[earlier:]))
            for used in sorted(
                set().union(*map(names, jump.formulas)) - self.integrals.traits - {d.name for d in draws}
            )[:1]:
                table.refuse(count, f"may use the traits, the parameters and draws, but not {used}.")
            if whole:
                require_whole(table, count, formula, jump.draws)
            (jump,) = for_method(table, count, jump, self.method)
            effects += jump.effects if jump.draws else ()
            self.sites[name].counts[count] = 0.0 if jump.draws else jump.effects[0].amount
        if effects:
            self.jumps.append(
                self._at_one_site(Channel("", True, 0.0, tuple(effects), tuple(draws)), Action(sites=name))
            )

    def add(self, jump: Channel) -> None:
        table, changed = self.study.inner(f"jumps.{jump.label}", {}), {effect.variable for effect in jump.effects}
        sets = [name for name, sites in self.sites.items() if changed & sites.counts.keys()]
        if len(sets) > 1:
            table.refuse(
                "change", f"has counts of both {sets[0]} and {sets[1]}, but a jump happens at one site. Split it."
            )
        elif sets:
            self._add_at_sites(jump, sets[0])
        else:
            self._add_whole(table, jump)

    def _add_whole(self, table: Table, jump: Channel) -> None:
        self.formulas.placeless(table, "when" if jump.forced else "rate", jump.trigger)
        for effect in (effect for effect in jump.effects if effect.variable not in self.equations):
            self.formulas.placeless(table, f"{'set' if effect.replaces else 'change'}.{effect.variable}", effect.amount)
        for argument in (argument for draw in jump.draws for argument in draw.arguments):
            self.formulas.placeless(table, "draw", argument)
        if self.method in ("averaged", "law"):  # The fields are back at rest at once.
            jump = jump._replace(
                effects=tuple(effect for effect in jump.effects if effect.variable not in self.equations)
            )
        (jump,) = for_method(self.study, f"jumps.{jump.label}", self._acting(jump, Action()), self.method)
        if self.method == "mean-field" and not jump.forced:
            for change in jump.action.changes:
                self._add_reaction(change.field, times(jump.trigger, Effect(*change).change))
            jump = jump._replace(action=Action())
        self.jumps.append(jump)

    def _acting(self, jump: Channel, action: Action) -> Channel:
        """The jump, with its effects on fields moved to this action."""
        changes = tuple(Change(*effect) for effect in jump.effects if effect.variable in self.equations)
        effects = tuple(effect for effect in jump.effects if effect.variable not in self.equations)
        return jump._replace(effects=effects, action=action._replace(changes=changes))

    def _add_reaction(self, field: str, term: Expression) -> None:
        self.equations[field] = self.equations[field]._replace(
            reaction=combine("+", self.equations[field].reaction, term)
        )

    def _at_one_site(self, jump: Channel, action: Action) -> Channel:
        """The jump, from formulas of the site to those of the variables that hold its values."""
        own = self.sites[action.sites].counts
        local = {name: here(name) for name in (*self.integrals.traits, *self.integrals.varying, *own)}
        jump = _mapped(jump, lambda formula: replace(formula, local))
        effects = tuple(e._replace(variable=here(e.variable)) if e.variable in own else e for e in jump.effects)
        self.own_counts |= dict.fromkeys(map(here, own))
        return self._acting(jump._replace(effects=effects), action)

    def _add_at_sites(self, jump: Channel, name: str) -> None:
        own = self.sites[name].counts

        def total(formula: Expression, called: str = "") -> str:
            self.integrals.key = f"jumps.{jump.label}"
            return self.integrals.name(Integral("sum", self.integrals.as_densities(formula, own), sites=name), called)

        (jump,), trigger = (
            for_method(self.study, f"jumps.{jump.label}", jump, self.method),
            self.integrals.as_densities(jump.trigger, own),
        )
        if jump.forced:
            armed, due, timed = f"armed for {jump.label}", f"due for {jump.label}", bool(jump.every or jump.times)
            own[armed], weight = float(not timed), density(armed) if timed else ("and", density(armed), trigger)
            jump = jump._replace(trigger=("<", 0.5, due), effects=(*jump.effects, Effect(armed, 0.0, True)))
            self.jumps.append(self._at_one_site(jump, Action((), name, weight, armed, None if timed else trigger, due)))
            return
        negative = total((CHOOSE, trigger, 0.0, trigger, 0.0), NEGATIVE + jump.label)
        self.jumps.append(Channel(jump.label, False, negative, (), name=jump.name))
        if self.method != "mean-field":
            rate = (CHOOSE, trigger, 0.0, 0.0, trigger)
            self.jumps.append(self._at_one_site(jump._replace(trigger=total(rate)), Action(sites=name, weight=rate)))
            return
        for effect in jump.effects:
            drift = times(trigger, self.integrals.as_densities(effect.change, own))
            if effect.variable in own:
                self.drifts[effect.variable] = combine("+", self.drifts.get(effect.variable, 0.0), drift)
            elif effect.variable in self.equations:
                kept = times(total(trigger), effect.variable) if effect.replaces else 0.0
                self._add_reaction(effect.variable, combine("-", total(times(trigger, effect.amount)), kept))
            else:
                self.jumps.append(Channel(jump.label, False, 1.0, (Effect(effect.variable, total(drift), False),)))

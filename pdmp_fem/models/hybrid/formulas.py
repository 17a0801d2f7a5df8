"""Reading a hybrid study's formulas: defined names are written out, and integrals get names."""

import math

from pdmp_fem.formulas.algebra import replace
from pdmp_fem.formulas.draws import Draw
from pdmp_fem.formulas.expression import Expression, names
from pdmp_fem.formulas.integrals import OTHER, Integrals
from pdmp_fem.formulas.limits import with_limits
from pdmp_fem.formulas.parser import DOMAIN, MAX_DEPTH, MAX_PARTS, FormulaError, too_large
from pdmp_fem.models.table import Table


class Formulas:
    """`known` are the names that a formula may use. `integrals` is None in a study with no domain."""

    def __init__(self, define: Table, variables: list[str], integrals: Integrals | None = None) -> None:
        self.known, self.integrals = ["t", *variables, *define.values], integrals
        self.defined, self._others = dict[str, Expression](), dict[str, str]()
        if integrals:
            placed = [*sorted(integrals.traits), *sorted(integrals.fields), *integrals.counts]
            self._others = {name + OTHER: name for name in define.values if name + OTHER not in self.known}
            self.known += [*sorted(integrals.traits), *(name + OTHER for name in placed), *self._others, DOMAIN]
        given = {name: define.formula(name, variables=self.known, limits=False) or 0.0 for name in define.values}
        uses = {key: {self._others.get(name, name) for name in names(given[key])} & set(given) for key in given}
        for name in define.in_order(uses, "Break the circle.") or ():
            self.defined[name] = self._written_out(define, name, given[name])
        self.defined = {name: self.defined.get(name, 0.0) for name in given}

    def _written_out(
        self, table: Table, key: str, expression: Expression, named: dict[str, Expression] | None = None
    ) -> Expression:
        parts = self.defined | named if named else self.defined
        for name in names(expression) & self._others.keys() if self.integrals else ():
            parts = parts | {name: self.integrals.at_other(self.defined[self._others[name]])}  # type: ignore[union-attr]
        whole = replace(expression, parts) if names(expression) & parts.keys() else expression
        if too_large(whole):
            limits = f"{MAX_PARTS:,} operations, or {MAX_DEPTH} levels"
            table.refuse(key, f"with the defined names written out, it has more than {limits}. Simplify it.")
            return 0.0
        if not self.integrals:
            return whole
        try:
            self.integrals.key = table.prefix + key
            return self.integrals.hoist(whole)
        except FormulaError as error:
            table.refuse(key, str(error))
            return 0.0

    def read(
        self,
        table: Table,
        key: str,
        draws: list[Draw] | None = None,
        named: dict[str, Expression] | None = None,
        value: object = None,
    ) -> Expression:
        """A key's formula, or a `value` in its list. In a jump, it may add to the `draws`, and use the `named` ones."""
        earlier, known = len(draws or ()), [*self.known, *named] if named else self.known
        given = table.formula(key, value, variables=known, limits=False, draws=draws)
        for k, draw in list(enumerate(draws or ()))[earlier:]:
            arguments = (with_limits(self._written_out(table, key, x, named)) for x in draw.arguments)
            draws[k] = draw._replace(arguments=tuple(arguments))  # type: ignore[index]
        expression = self._written_out(table, key, given or 0.0, named)
        if isinstance(expression, float) and not math.isfinite(expression):
            table.refuse(key, f"is {expression}, and must be finite.")
        for name in sorted(self.integrals.others(expression))[:1] if self.integrals else ():
            table.refuse(key, f"{name} is of the other point, so it can stand only inside integral(…).")
            return 0.0
        return with_limits(expression)

    def placeless(self, table: Table, key: str, formula: Expression) -> Expression:
        """The formula, after refusing it if it has a place."""
        if not self.integrals or not (placed := self.integrals.placed(formula)):
            return formula
        own = sorted(placed & self.integrals.fields) or sorted(placed & self.integrals.traits)
        what, name = (own[0], own[0]) if own else ("an integral with _other names", "…")
        table.refuse(
            key,
            f"uses {what}, which differs from place to place, but must be one number. "
            f"Write integral({name}), or at({name}, …).",
        )
        return 0.0

"""What may stand where in a case's expressions."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass

from pydantic_core import PydanticCustomError

from carsurv.common.errors import shorten, unknown
from carsurv.common.settings import Keys, explain, mistake
from carsurv.simulation.cases.draws import DISTRIBUTIONS, FROM_HAZARD, SURVIVAL
from carsurv.simulation.cases.expressions import (
    FUNCTIONS,
    OPERATORS,
    TIME,
    Call,
    Draw,
    Expression,
    Name,
    Node,
    names_behind,
    walk,
)
from carsurv.simulation.cases.population import Pool

CALENDAR_KEYS = ("analysis", "accrual")
"""Their values belong to the trial and not to a patient, so they may use only parameters."""
_OF_LEVELS = ("factor", "per_level")
_OFF = ("no", "off", "false", "none", "None")
Placed = tuple[Keys, Expression, list[str]]
"""An expression, with the keys that lead to it and the names that it may use."""


@dataclass(frozen=True)
class ExpressionChecks:
    parameters: Collection[str]
    covariates: Mapping[str, Expression]
    times: Mapping[str, Expression]
    effect_names: Collection[str]
    pool: Pool | None = None

    def check(self, expressions: Sequence[Placed]) -> None:
        # The other checks follow names to their definitions, so all names must be sound first.
        for keys, expression, known in expressions:
            self._check_names(keys, expression, known)
            self._check_columns(keys, expression)
        for keys, expression, _ in expressions:
            self._check_draws(keys, expression)
            self._check_calls(keys, expression)
            self._check_levels(keys, expression)

    def _is_column(self, name: str) -> bool:
        own = self.parameters, self.covariates, self.times, self.effect_names
        return not any(name in names for names in own)

    def _check_columns(self, keys: Keys, expression: Expression) -> None:
        """A column of words has no arithmetic, since its levels' numbers would be arbitrary."""
        nodes = list(walk(expression.tree))
        whole = [n.arguments[0] for n in nodes if isinstance(n, Call) and n.function in _OF_LEVELS]
        whole += [expression.tree] if keys[0] in ("strata", "working_model") else []
        for node in (node for node in nodes if isinstance(node, Name)):
            if not (self.pool and self._is_column(node.name)):
                if node.level is not None:
                    raise mistake("only a population's column can be compared with text", *keys)
                continue
            try:
                self.pool.values(node.name, node.level)
            except PydanticCustomError as error:
                raise mistake(explain(error)[1], *keys) from None
            words = self.pool.column(node.name).words
            if words and node.level is None and not any(node is argument for argument in whole):
                example = f'{node.name} == "{shorten(words[-1])}"'
                raise mistake(f"{node.name} holds words; compare it, as in {example}", *keys)

    def _check_draws(self, keys: Keys, expression: Expression) -> None:
        if expression.is_fitted and not self.pool:
            raise mistake(
                "`fitted` draws from a model of a file; give the case a `population`", *keys
            )
        if expression.is_fitted and keys[0] in ("covariates", "entry_time"):
            raise mistake("`fitted` gives an outcome, and so is not known at baseline", *keys)
        if expression.is_random and keys[0] == "accrual":
            raise mistake("give a rate; for dates that are drawn, use `entry_time`", *keys)
        if expression.is_random and keys[0] in ("strata", "working_model", "analysis"):
            raise mistake("a draw cannot stand here; define it under `covariates`", *keys)

    def _check_calls(self, keys: Keys, expression: Expression) -> None:
        """Some functions may stand only in certain places, or take only certain names."""
        whole_term = expression.tree if keys[0] in ("strata", "working_model") else None
        for node in walk(expression.tree):
            match node:
                case Call("factor") if node is not whole_term:
                    raise mistake("factor(x) must be a whole term of `working_model`", *keys)
                case Call("per_level", arguments):
                    self._check_per_level(keys, *arguments)
                case Call("per_trial", (draw,)):
                    self._check_per_trial(keys, draw)
                case Draw(distribution) if distribution == SURVIVAL:
                    self._check_risk(keys, node)
                case Call("quantile_group"):
                    names = set(Expression("", node).names)
                    if keys[0] in CALENDAR_KEYS or names & {*self.effect_names, *self.times}:
                        raise mistake("quantile_group needs a baseline covariate", *keys)

    def _check_levels(self, keys: Keys, expression: Expression) -> None:
        needs_levels = keys[0] == "strata" or expression.is_factor
        if needs_levels and not self._is_discrete(expression.tree):
            raise mistake(
                f"`{expression.text}` is continuous, so each patient would have a level of "
                "their own; group it with quantile_group(x, 4) or a comparison, or have a plug-in "
                "design read it from the `working_model`",
                *keys,
            )

    def _check_per_level(self, keys: Keys, level: Node, draw: Node) -> None:
        if keys[0] != "covariates":
            raise mistake("per_level cannot stand here; define it under `covariates`", *keys)
        if not (
            isinstance(level, Name)
            and level.name not in self.parameters
            and self._is_discrete(level)
        ):
            raise mistake("per_level starts with the name of a discrete covariate", *keys)
        if not Expression("", draw).is_random:
            raise mistake("per_level needs a draw, as in per_level(centre, normal(0, 0.3))", *keys)
        for name in Expression("", draw).names:
            if not self._is_alike(Name(name), level.name):
                raise mistake(f"{name} varies within a level of {level.name}", *keys)

    def _check_per_trial(self, keys: Keys, draw: Node) -> None:
        if not Expression("", draw).is_random:
            raise mistake("per_trial needs a draw, as in per_trial(normal(theta, 0.1))", *keys)
        if Expression("", draw).is_fitted:
            raise mistake("`fitted` gives a patient's own time, and not a trial's", *keys)
        for name in Expression("", draw).names:
            if not self._is_alike(Name(name), "theta"):
                raise mistake(f"{name} varies within a trial; use it outside per_trial", *keys)

    def _check_risk(self, keys: Keys, draw: Draw) -> None:
        """The curve is that of all patients together only if nothing else follows their risk."""
        if (risk := draw.argument("risk")) is None:
            return
        defined = {**self.covariates, **self.times}

        def sources(node: Node) -> set[str]:
            """The names that bring in chance. A population's columns come from one row."""
            names = names_behind(node, defined)
            drawn = {name for name in names if name in defined and defined[name].is_random}
            return drawn | {"the population's columns" for name in names if self._is_column(name)}

        for name in sorted(names_behind(risk, defined) & {*self.effect_names}):
            cause = f"survival's risk cannot depend on {name}; an effect goes in its hazard_ratio"
            raise mistake(cause, *keys)
        for key, items in draw.arguments:
            shared = sources(risk) & set().union(*map(sources, items))
            if shared and key in ("median", "at", "share", "quantile"):
                raise mistake(
                    f"survival's risk and its `{key}` both depend on {min(shared)}, so the curve "
                    "would not be the stated one; use that in only one of them",
                    *keys,
                )

    def _is_alike(self, node: Node, given: str) -> bool:
        """Whether it is the same for all of a trial's patients who agree in the `given` name."""
        alike = {*self.parameters, given}

        def judge(node: Node) -> bool:
            match node:
                case Name(name):
                    return name in alike
                case Call("per_level", (other, _)):
                    return judge(other)
                case Call("per_trial"):
                    return True
                case Call(_, arguments):
                    return all(map(judge, arguments))
            return not isinstance(node, Draw)

        for name, expression in {**self.covariates, **self.times}.items():
            if judge(expression.tree):
                alike.add(name)
        return judge(node)

    def _check_names(self, keys: Keys, expression: Expression, known: list[str]) -> None:
        if "t" in known and TIME in walk(expression.tree):
            raise mistake("in from_hazard, t is the time; rename the case's own t", *keys)
        for name in expression.names:
            if name in known:
                continue
            if name == "t" and FROM_HAZARD in expression.draws:
                cause = "t may stand in from_hazard's hazard, but not in `up_to` or another draw"
                raise mistake(cause, *keys)
            if name in self.effect_names:
                raise mistake(f"{name} belongs only in event_time and censoring_time", *keys)
            if name in self.times:
                cause = (
                    "must be defined above" if keys[0] == "times" else "is not known at baseline"
                )
                raise mistake(f"the time {name!r} {cause}", *keys)
            if name in self.covariates:
                is_calendar = keys[0] in CALENDAR_KEYS
                cause = "is not a parameter" if is_calendar else "must be defined above"
                raise mistake(f"the covariate {name!r} {cause}", *keys)
            if name == "hazard_ratio":
                raise mistake("a study's `hazard_ratio` is exp(theta) here", *keys)
            if name in _OFF:
                raise mistake(f"{name!r} is not a value; to have none, leave the key out", *keys)
            raise mistake(unknown("name", name, known), *keys)

    def _is_discrete(self, node: Node) -> bool:
        discrete = dict.fromkeys(self.parameters, True)

        def judge(node: Node) -> bool:
            match node:
                case Name(name, level) if self.pool and name not in discrete:
                    return level is not None or self.pool.column(name).is_discrete
                case Name(name):
                    return discrete[name]
                case Draw(distribution):
                    return DISTRIBUTIONS[distribution].discrete
                case Call(function, arguments):
                    values = arguments[1:] if function in ("where", "per_level") else arguments
                    always = (OPERATORS.get(function) or FUNCTIONS[function]).discrete
                    return always or all(map(judge, values))
            return True

        for name, expression in self.covariates.items():
            discrete[name] = judge(expression.tree)
        return judge(node)

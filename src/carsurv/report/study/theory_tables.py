"""The paper's limits for a study, beside its simulated rates."""

from dataclasses import dataclass
from functools import cached_property, partial
from itertools import product
from typing import Any

from carsurv.decisions.stopping import Level
from carsurv.document.blocks import Entry, Table
from carsurv.report.study.results import StudyResults, level_key, level_text
from carsurv.simulation.cases.case import Scenario
from carsurv.simulation.large_samples import LargeSample, Theory, sample_n
from carsurv.simulation.summaries.rows import Row
from carsurv.simulation.theory.limits import (
    Components,
    WithError,
    efficacy,
    limit_under,
    rejection_rate,
    with_error,
)

LIMIT_COLUMNS = (
    *("study", "case", "parameters", "design", "n", "theta", "test", "alpha", "alternative"),
    *("rate", "mcse", "limit", "limit_se"),
)
_MOST_ROWS = 1000


def _shown(estimate: WithError, digits: int = 4, scale: float = 1) -> str:
    value = round(scale * estimate.value, digits) + 0.0  # Adding 0 turns −0 into 0.
    return f"{value:.{digits}f} ({scale * estimate.se:.{digits + 1}f})"


@dataclass(frozen=True)
class StudyTheory:
    results: StudyResults
    theories: dict[LargeSample, Theory]

    @cached_property
    def _by_scenario(self) -> dict[tuple[str, int], Theory]:
        return {(s.scenario.key, s.n): theory for s, theory in self.theories.items()}

    def limit(
        self, level: Level, scenario: Scenario, design: str, n: int, theta: float, test: str
    ) -> WithError | None:
        """The asymptotic rejection rate of a test in a cell; None where the theory is silent."""
        theory = self._by_scenario.get((scenario.key, sample_n(scenario, n)))
        procedure, (side, alpha) = self.results.file.designs[design], level
        limit = limit_under(self.results.tests[test], procedure)
        if not isinstance(theory, dict) or limit is None or self.results.has_hypotheses:
            return None
        return with_error(
            lambda c: rejection_rate(c, limit, procedure, n, theta, alpha, side),
            theory[limit.model],
        )

    def limit_rows(self) -> list[Row]:
        rows = []
        for level, place in product(self.results.levels, product(*self.results.axes.values())):
            if (row := self.results.row(level, *place)) and (limit := self.limit(level, *place)):
                simulated = {column: getattr(row, column) for column in LIMIT_COLUMNS[:-2]}
                rows.append(
                    simulated | {"limit": round(limit.value, 6), "limit_se": round(limit.se, 6)}
                )
        return rows

    def tables(self, limit_rows: list[Row]) -> list[Table]:
        known = {s: theory for s, theory in self.theories.items() if not isinstance(theory, str)}
        if not known:
            return []
        return [self._components(known), self._efficacies(known), self._rates(limit_rows)]

    def gaps(self) -> list[str]:
        """Where the theory is silent, and why."""
        if not self.theories:
            return ["No limits were estimated; `theory_patients` in the study file asks for them."]
        gaps = [f"{_name(s)}: {why}." for s, why in self.theories.items() if isinstance(why, str)]
        if self.results.study.hypotheses:
            gaps.append("The rates: the limits are those of one hypothesis, and not of a graph.")
        designs, axes = self.results.file.designs, self.results.axes
        gaps += [
            f"{self.results.label('design', name)}: the design has no ν."
            for name in axes["design"]
            if designs[name].nu is None
        ]
        gaps += [
            f"{self.results.label('design', name)}: the design has several arms."
            for name in axes["design"]
            if designs[name].arms > 2
        ]
        return gaps + [
            f"The {test.label} test: the paper does not treat it."
            for test in self.results.tests.values()
            if test.limit is None
        ]

    def _components(self, known: dict[LargeSample, Any]) -> Table:
        def row(sample: LargeSample, model: str, components: Components) -> list[Entry]:
            values = [with_error(lambda c, k=k: c[k], components) for k in range(len(components))]
            return [_name(sample), model, *map(_shown, values)]

        return Table(
            "Variance components (Theorem 1)",
            ["Case", "Residuals"],
            ["E var(O | Z)", "var E(O | Z)", "P(event) / 4", "Drift"],
            [[row(sample, *pair) for pair in theory.items()] for sample, theory in known.items()],
            notes=[
                f"Per patient at 1:1, from {next(iter(known)).patients:,} patients, with standard "
                "errors. The drift is the slope of E(U / n) in θ. Under a right model it is "
                "σ_L² for the log-rank residuals and σ_S² for the score residuals."
            ],
        )

    def _efficacies(self, known: dict[LargeSample, Any]) -> Table:
        designs = [self.results.file.designs[name] for name in self.results.axes["design"]]
        nus = sorted({design.nu for design in designs if design.nu is not None}) or [1.0]

        def row(sample: LargeSample, nu: float) -> list[Entry]:
            both = known[sample]["logrank"], known[sample]["score"]
            ratio = with_error(lambda a, b: efficacy(a, nu) / efficacy(b, nu), *both)
            efficacies = [_shown(with_error(partial(efficacy, nu=nu), one)) for one in both]
            has_effect = both[1].drift.any()
            return [
                _name(sample),
                f"{nu:.3g}",
                *efficacies,
                _shown(ratio, 3) if has_effect else "–",
            ]

        return Table(
            "Pitman efficacies of the calibrated tests (Theorem 2)",
            ["Case", "ν"],
            ["Log-rank", "Score", "Log-rank relative to score"],
            [[row(sample, nu) for nu in nus] for sample in known],
        )

    def _rates(self, limit_rows: list[Row]) -> Table:
        results = self.results
        labels = results.scenario_labels
        level = results.levels[0]
        at_level = [
            r for r in limit_rows if level_key((r["alternative"], r["alpha"])) == level_key(level)
        ]
        rows: list[list[Entry]] = [
            [
                labels[r["case"], r["parameters"]],
                results.label("design", r["design"]),
                *(results.stub(axis, r[axis]) for axis in ("n", "theta")),
                results.label("test", r["test"]),
                _shown(WithError(r["rate"], r["mcse"]), 2, 100),
                _shown(WithError(r["limit"], r["limit_se"]), 2, 100),
            ]
            for r in at_level[:_MOST_ROWS]
        ]
        notes = [
            "At θ = 0 the limit is that of Corollaries 1 and 2. Elsewhere it is the power under a "
            "local alternative, which is less exact the larger θ is."
        ]
        if len(rows) < len(limit_rows):
            notes.append("The CSV file has the other rows.")
        return Table(
            f"Rejections in percent, {level_text(level)}",
            ["Case", "Design", "n", results.heading("theta"), "Test"],
            ["Simulated", "Limit"],
            [rows],
            notes=notes,
        )


def _name(sample: LargeSample) -> str:
    return sample.scenario.label + (f", n = {sample.n}" if sample.n else "")

"""The paper's conclusions in our words, each with the checks that bear on it."""

from collections.abc import Iterable, Iterator
from itertools import chain, product

from carsurv.document.blocks import Entry, Table
from carsurv.document.markdown import table_text
from carsurv.inference.testing.registry import TESTS
from carsurv.paper.evidence import RULES, VERDICT_RULES, Check, Claim, Conclusion, Evidence

_STRATIFIED = ["biased_coin", "permuted_block", "urn"]
_ADAPTIVE = [*_STRATIFIED, "minimization"]
_CORRECTED = ["logrank_bootstrap", "logrank_calibrated", "score_bootstrap", "score_calibrated"]
_SMALL_EFFECTS, _LARGE_EFFECTS = [0.05, 0.1, 0.15], [0.35, 0.4, 0.45]
_COLUMNS = ["Wrong model, simple randomization", "Wrong model, adaptive design", "Right model"]


def _every(text: str, *checks: Iterable[Check]) -> Claim:
    return Claim(text, list(chain(*checks)), everywhere=True)


def _somewhere(text: str, *checks: Iterable[Check]) -> Claim:
    return Claim(text, list(chain(*checks)), everywhere=False)


def _higher(e: Evidence, study: str, test: str, than: str) -> Iterator[Check]:
    return e.compare(study, {"test": test}, "higher", {"test": than})


def _better_design(
    e: Evidence, study: str, test: str, better: list[str], worse: list[str], **only: object
) -> Iterator[Check]:
    for one, other in product(better, worse):
        yield from e.compare(
            study, {"test": test, "design": one}, "higher", {"design": other}, **only
        )


def _bootstrap_follows(e: Evidence, model: str) -> Claim:
    pair = {"test": f"{model}_bootstrap"}, {"test": f"{model}_calibrated"}
    text = "The bootstrap test's power is like the calibrated test's, so the same goes for it"
    return _every(text, e.compare("power_bootstrap", pair[0], "alike", pair[1]))


def right_model(e: Evidence) -> Iterator[Conclusion]:
    figures, balanced = ("figure1", "figure2"), ["permuted_block", "urn"]
    yield Conclusion(
        "Adaptive designs make the plain log-rank test conservative. That costs power against "
        "small effects, yet against large ones it does better than under simple randomization",
        _every(
            "Its type I error is below the level",
            e.level("table1", "logrank", "below", design=_ADAPTIVE),
        ),
        _every(
            "For θ from 0.05 to 0.15 its power is higher under simple randomization",
            *(
                _better_design(e, f, "logrank", ["simple"], balanced, theta=_SMALL_EFFECTS)
                for f in figures
            ),
        ),
        _every(
            "For θ from 0.35 to 0.45 its power is higher under the adaptive design",
            *(
                _better_design(e, f, "logrank", balanced, ["simple"], theta=_LARGE_EFFECTS)
                for f in figures
            ),
        ),
    )
    yield Conclusion(
        "Calibration and the bootstrap restore the level under the biased coin, blocks and the urn",
        _every(
            "The type I error is near the level",
            e.level("table1", _CORRECTED, "near", design=_STRATIFIED),
        ),
    )
    yield Conclusion(
        "With the right model, each score test beats its log-rank counterpart",
        _every(
            "The score test's power is higher",
            _higher(e, "power", "score_robust", "logrank"),
            _higher(e, "power", "score_calibrated", "logrank_calibrated"),
            _higher(e, "power_bootstrap", "score_bootstrap", "logrank_bootstrap"),
        ),
    )
    tight, loose = ["biased_coin", "permuted_block"], ["urn", "simple"]
    yield Conclusion(
        "The corrected log-rank tests gain from designs that keep each stratum's imbalance bounded",
        _every(
            "The calibrated test's power is higher under the coin and blocks than under the urn "
            "and simple randomization",
            _better_design(e, "power", "logrank_calibrated", tight, loose),
        ),
        _bootstrap_follows(e, "logrank"),
    )
    yield Conclusion(
        "With the right model, the design hardly matters to the score tests' power",
        _every(
            "Their power is like that under simple randomization",
            *(
                e.compare("power", {"test": test, "design": design}, "alike", {"design": "simple"})
                for test, design in product(("score_robust", "score_calibrated"), _ADAPTIVE)
            ),
        ),
        _bootstrap_follows(e, "score"),
    )
    finer = [
        ({"test": "logrank_calibrated", "parameters": more}, {"parameters": fewer})
        for more, fewer in (("K=8", "K=4"), ("K=4", "K=2"))
    ]
    yield Conclusion(
        "Cutting a continuous covariate into more strata gives the corrected log-rank tests more "
        "power, until the strata grow sparse",
        _every(
            "The calibrated test's power is higher with twice the groups",
            *(e.compare("power", a, "higher", b, design=_STRATIFIED) for a, b in finer),
        ),
        _bootstrap_follows(e, "logrank"),
        _somewhere(
            "With 16 strata and 200 patients its type I error can be above the level",
            e.level(
                "table1", "logrank_calibrated", "above", parameters="K=8", n=200, design=_STRATIFIED
            ),
        ),
    )


def _model_based_fails(e: Evidence, designs: list[str]) -> Claim:
    checks = e.level("table2", "wald_model", "above", design=designs)
    return _somewhere("The Wald test's type I error can be above the level", checks)


def wrong_model(e: Evidence) -> Iterator[Conclusion]:
    yield Conclusion(
        "Under the biased coin, blocks and the urn, the corrected tests keep their level although "
        "the model is wrong",
        _every(
            "The type I error is near the level",
            e.level("table2", _CORRECTED, "near", design=_STRATIFIED),
        ),
    )
    yield Conclusion(
        "The log-rank and robust score tests keep their level under simple randomization, but an "
        "adaptive design can make either conservative",
        _every(
            "Under simple randomization both are near the level",
            e.level("table2", ["logrank", "score_robust"], "near", design="simple"),
        ),
        _somewhere(
            "The log-rank test can be below it",
            e.level("table2", "logrank", "below", design=_ADAPTIVE),
        ),
        _somewhere(
            "The robust score test can be below it",
            e.level("table2", "score_robust", "below", design=_ADAPTIVE),
        ),
    )
    yield Conclusion(
        "Under minimization the calibration does not apply, while the bootstrap works",
        _somewhere(
            "Calibrated with ν = 0, a test can be above the level",
            e.level("minimization", ["logrank_calibrated", "score_calibrated"], "above"),
        ),
        _every(
            "The bootstrap tests are near the level",
            e.level(
                "table2", ["logrank_bootstrap", "score_bootstrap"], "near", design="minimization"
            ),
        ),
    )
    yield Conclusion(
        "A wrong model can push the model-based test's type I error either way",
        _model_based_fails(e, [*_ADAPTIVE, "simple"]),
        _somewhere("It can be below the level", e.level("table2", "wald_model", "below")),
    )
    yield Conclusion(
        "With a wrong model, the calibrated score test can lose to the calibrated log-rank test",
        _somewhere(
            "In Case 6 the log-rank test's power, averaged over θ, can be higher",
            _higher(e, "figure4", "logrank_calibrated", "score_calibrated"),
        ),
    )


def closing_table(e: Evidence) -> dict[str, list[Conclusion]]:
    """For each test: a wrong model under simple and adaptive designs, then a right model."""

    def robust(test: str, designs: list[str]) -> Conclusion:
        checks = e.level("table2", test, "near", design=designs)
        return Conclusion("robust", _every("The type I error is near the level", checks))

    def conservative(test: str) -> Conclusion:
        checks = e.level("table2", test, "below", design=_ADAPTIVE)
        return Conclusion("conservative", _every("The type I error is below the level", checks))

    def efficient(test: str, peer: str) -> Conclusion:
        checks = e.compare("power", {"test": test}, "alike", {"test": peer})
        return Conclusion("efficient", _every(f"Its power is like that of {peer}", checks))

    def beaten(test: str) -> Claim:
        return _every(
            "The robust score test's power is higher", _higher(e, "power", "score_robust", test)
        )

    gains = e.compare(
        "power", {"test": "logrank_calibrated"}, "higher", {"test": "logrank"}, design=_STRATIFIED
    )
    simple = ["simple"]
    return {
        "wald_model": [
            Conclusion("invalid", _model_based_fails(e, simple)),
            Conclusion("invalid", _model_based_fails(e, _ADAPTIVE)),
            efficient("wald_model", "score_robust"),
        ],
        "score_robust": [
            robust("score_robust", simple),
            conservative("score_robust"),
            efficient("score_robust", "wald_model"),
        ],
        "logrank": [
            robust("logrank", simple),
            conservative("logrank"),
            Conclusion("inefficient", beaten("logrank")),
        ],
        "score_calibrated": [
            robust("score_calibrated", simple),
            robust("score_calibrated", _STRATIFIED),
            efficient("score_calibrated", "wald_model"),
        ],
        "logrank_calibrated": [
            robust("logrank_calibrated", simple),
            robust("logrank_calibrated", _STRATIFIED),
            Conclusion(
                "partly efficient",
                _every("Its power is higher than the plain log-rank test's", gains),
                beaten("logrank_calibrated"),
            ),
        ],
    }


def conclusions_text(evidence: Evidence) -> str:
    studies = {"Right model": right_model(evidence), "Wrong model": wrong_model(evidence)}
    numbered = {
        f"{name} {k}": c for name, listed in studies.items() for k, c in enumerate(listed, 1)
    }
    closing = {TESTS[test].label: row for test, row in closing_table(evidence).items()}
    overview: list[list[Entry]] = [[name, c.text, str(c.verdict)] for name, c in numbered.items()]
    grid: list[list[Entry]] = [
        [test, *(f"{c.text}: {c.verdict}" for c in row)] for test, row in closing.items()
    ]
    note = "The model-based test is the Wald test, as in the paper's Table 2."
    parts = [
        "# The paper's conclusions, checked\n",
        "The conclusions are those of Ye and Shao (2020), in our words and with their numbers.\n",
        table_text(Table("Verdicts", ["Study", "Conclusion", "Verdict"], [], [overview]), 2),
        table_text(Table("The closing table", ["Test", *_COLUMNS], [], [grid], notes=[note]), 2),
        f"## How a verdict is reached\n\n{RULES}\n\n{VERDICT_RULES}\n",
        "## The numbered conclusions\n",
        *(c.section(f"{name}. {c.text}") for name, c in numbered.items()),
        "## The closing table, cell by cell\n",
        *(
            c.section(f"{column}: the {test} test is {c.text}")
            for test, row in closing.items()
            for column, c in zip(_COLUMNS, row, strict=True)
        ),
    ]
    return "\n".join(parts)

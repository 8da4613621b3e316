"""What a report or a protocol calls a test, and the methods of the adjusted ones."""

from collections.abc import Callable, Iterable, Iterator

from carsurv.common.references import LU_TSIATIS, YE_SHAO_YI, Reference, citing
from carsurv.common.settings import short_text
from carsurv.common.text import joined, with_minus
from carsurv.inference.flexible_columns import CURVES, MOST_LEVELS
from carsurv.inference.testing.registry import text_of
from carsurv.inference.testing.test import Test
from carsurv.randomization.design import Design

_HALL = Reference(
    "Hall, 1992",
    "Hall P. On the removal of skewness by transformation. J R Stat Soc B 1992;54:221–228.",
)


def name_of_test(
    test: Test, time_text: Callable[[float], str], titles: Callable[[Iterable[str]], list[str]]
) -> str:
    """Such as "design-calibrated RMST test (τ = 24)", whatever its label."""
    statistic = test.statistic
    name = statistic.title or text_of(Test(statistic=statistic))
    details = statistic.details(time_text)
    if test.stratified:
        name = f"stratified {name}"
    if statistic.factors:
        details.append(f"within {joined(titles(statistic.factors))}")
    if test.adjusted:
        name = f"{'flexibly adjusted' if test.flexible else 'covariate-adjusted'} {name}"
    if test.terms:
        details.append(f"for {joined(titles(test.terms))}")
    if test.margin is not None:
        details.append(f"margin {margin_words(test, time_text)}")
    text = f"{test.variance.adjective} {name} test".lstrip()
    return f"{text} ({'; '.join(details)})" if details else text


def margin_words(test: Test, time_text: Callable[[float], str]) -> str:
    assert test.statistic.estimand and test.margin is not None
    return with_minus((time_text if test.statistic.estimand.is_time else short_text)(test.margin))


def _flexible(has_order: bool, is_unequal: bool) -> Iterator[str]:
    yield citing(
        "A flexibly adjusted test divides each patient's contribution to its statistic by their "
        "centred treatment indicator, and regresses the result on baseline data in both arms "
        "together (after {}).",
        LU_TSIATIS,
        YE_SHAO_YI,
    )
    yield (
        "The factors are the design's and any categorical covariates. The indicators of those with "
        f"up to {MOST_LEVELS} levels are not penalized, and neither are numeric covariates."
    )
    drift = "the same curves of the order of arrival; " * has_order
    yield (
        "These groups of columns share one ridge penalty: for each covariate with over two values, "
        f"the curves cos(πjr)/j for j = 1 to {CURVES}, where r is its mid-rank less 1/2, over n; "
        f"{drift}the products of two factors' standardized indicators; those of such indicators "
        "with standardized ranks; those of two such ranks; with three factors or more, the "
        "indicators of their combinations; and the indicators of larger factors, which have no "
        "products."
    )
    yield (
        "The columns of each variable or pair are centred and scaled to a total variance of 1, "
        "and then so are those of each group."
    )
    yield (
        "The fit is averaged over variance ratios of 0 and of the powers of 4 from 1/1024 to 16, "
        "in proportion to their restricted likelihoods at the tested effect."
    )
    yield (
        "The statistic is the sum of the centred indicators times the residuals. Its variance is "
        "the usual one, times the sandwich estimate of the share that is left, times n/(n − k) for "
        "k effective columns."
    )
    if is_unequal:
        yield citing(
            "Where the allocation is unequal, a cubic transformation of z ({}) removes the skew "
            "that estimating that share causes.",
            _HALL,
        )
    yield "The method is carsurv's own, and its manual has the formulas."


def adjustment_methods(
    tests: Iterable[Test], has_order: bool, designs: Iterable[Design]
) -> Iterator[str]:
    """`has_order` says that the order of arrival is known."""
    kinds = {test.flexible for test in tests if test.adjusted}
    if False in kinds:
        yield citing(
            "A covariate-adjusted test regresses the patients' contributions to its statistic on "
            "the design's factors and any covariates, and takes a sandwich variance (after {}).",
            LU_TSIATIS,
            YE_SHAO_YI,
        )
    if True in kinds:
        yield from _flexible(has_order, any(len(set(design.shares)) > 1 for design in designs))

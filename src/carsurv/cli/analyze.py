"""`carsurv analyze`."""

import json
from pathlib import Path
from typing import Annotated, Any

import typer

from carsurv.cli.arguments import AsJson, option, split
from carsurv.common.errors import InputError

_METHODS = "simple, permuted_block, biased_coin, urn, big_stick, minimization or hu_hu"
Text = str | None
Texts = list[str] | None


def _conditions(where: Texts) -> dict[str, str]:
    conditions = {}
    for name, equals, value in (text.partition("=") for text in where or []):
        if not equals or name in conditions:
            raise InputError(
                f"--where: write COL=VALUE, once for a column, not {name + equals + value!r}"
            )
        conditions[name] = value
    return conditions


def analyze(
    file: Annotated[
        Path, typer.Argument(help="Text, xlsx, Parquet, SAS, Stata or SPSS.", metavar="FILE")
    ],
    time: Annotated[str, option("The time to the event or to censoring.", "COL")],
    treatment: Annotated[str, option("The arm.", "COL")],
    control: Annotated[str, option("The control arm's value.", "LABEL")],
    design: Annotated[str, option(f"How patients were randomized: {_METHODS}.", "METHOD")],
    event: Annotated[
        Text, option("The status: 0/1, 1/2 (2 is the event) or no/yes.", "COL")
    ] = None,
    censor: Annotated[Text, option("Or the status as CNSR has it: 0 for an event.", "COL")] = None,
    event_value: Annotated[
        Texts, option("The statuses that mean an event, for other codings.", "A,B")
    ] = None,
    treated: Annotated[
        Text, option("The arm to compare, if there are more than two.", "LABEL")
    ] = None,
    strata: Annotated[Texts, option("The factors that the design balanced.", "A,B")] = None,
    covariates: Annotated[
        Texts, option("The working model; factor(X) for categories.", "X,Y")
    ] = None,
    where: Annotated[Texts, option("Keep only these rows. May be repeated.", "COL=VALUE")] = None,
    order: Annotated[
        Text, option("The order of arrival; by default that of the rows.", "COL")
    ] = None,
    drop_missing: Annotated[
        bool, option("Leave out patients with missing values.", None, "--drop-missing")
    ] = False,
    allocation: Annotated[
        Text, option("The treated share, such as 2/3; by default 1/2.", "X")
    ] = None,
    block_size: Annotated[Texts, option("permuted_block: one size, or several.", "4,6")] = None,
    p: Annotated[Text, option("biased_coin, minimization, hu_hu: the bias.", "X", "--p")] = None,
    s: Annotated[Text, option("urn: each arm's balls at the start.", "X", "--s")] = None,
    omega: Annotated[Text, option("urn: the balls added after a draw.", "X")] = None,
    max_imbalance: Annotated[Text, option("big_stick: the bound.", "N")] = None,
    imbalance: Annotated[Text, option("minimization, hu_hu: squared or absolute.", "KIND")] = None,
    weights: Annotated[Texts, option("minimization, hu_hu: one for each factor.", "1,2")] = None,
    overall_weight: Annotated[Text, option("hu_hu: of the overall imbalance.", "X")] = None,
    stratum_weight: Annotated[Text, option("hu_hu: of the stratum's imbalance.", "X")] = None,
    tests: Annotated[Texts, option("By default, those valid under the design.", "T1,T2")] = None,
    alternative: Annotated[
        str, option("two-sided (the default), less or greater.", "SIDE")
    ] = "two-sided",
    ties: Annotated[
        str, option("For Cox hazard ratios: breslow (the default) or efron.", "METHOD")
    ] = "breslow",
    resamples: Annotated[str, option("By default 10,000.", "N")] = "10000",
    seed: Annotated[str, option("By default 0.", "S")] = "0",
    sheet: Annotated[Text, option("The workbook's sheet, if several would do.", "NAME")] = None,
    decimal: Annotated[
        Text, option("The decimal mark, . or , if the file is ambiguous.", "MARK")
    ] = None,
    plot: Annotated[
        Path | None, option("Save Kaplan–Meier curves as png, pdf or svg.", "FILE")
    ] = None,
    as_json: AsJson = False,
) -> None:
    """Test for a treatment effect in a real trial, allowing for its design."""
    from carsurv.analysis.analyze import analyze_source
    from carsurv.analysis.options import Options, fitting_design
    from carsurv.trials.files import read_file
    from carsurv.trials.trial import ColumnRoles

    mark: Any = decimal
    if mark not in (None, ".", ","):
        raise InputError(f"--decimal: give . or , but not {decimal!r}")
    columns = ColumnRoles(
        time=time,
        treatment=treatment,
        control=control,
        event=event,
        censor=censor,
        event_values=split(event_value),
        treated=treated,
        strata=split(strata),
        covariates=split(covariates),
        order=order,
        where=_conditions(where),
        drop_missing=drop_missing,
    )
    settings: dict[str, Any] = {
        "method": design,
        "allocation": allocation,
        "block_size": split(block_size),
        "p": p,
        "s": s,
        "omega": omega,
        "max_imbalance": max_imbalance,
        "imbalance": imbalance,
        "weights": split(weights),
        "overall_weight": overall_weight,
        "stratum_weight": stratum_weight,
    }
    procedure = fitting_design({k: v for k, v in settings.items() if v}, columns.strata)
    options = Options.checked(
        tests=split(tests), alternative=alternative, ties=ties, resamples=resamples, seed=seed
    )
    source = read_file(file, columns.names, sheet, mark)
    result = analyze_source(source, columns, procedure, options)
    if plot:
        import matplotlib

        matplotlib.use("agg")
        result.plot(plot)
    print(json.dumps(result.to_dict(), indent=2) if as_json else result)

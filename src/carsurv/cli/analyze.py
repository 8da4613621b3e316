"""`carsurv analyze`."""

import json
from pathlib import Path
from typing import Annotated, Any

import typer

from carsurv.cli.arguments import AsJson, option, split
from carsurv.common.caller import argument_name
from carsurv.common.errors import InputError, listing

_METHODS = "simple, permuted_block, biased_coin, urn, big_stick, minimization or hu_hu"
Text = str | None
Texts = list[str] | None


def _design(method: str, **flags: Any) -> dict[str, Any]:
    """Its settings. Whether they fit can depend on the number of arms in the file."""
    from carsurv.randomization.registry import DESIGNS

    settings = {key: value for key, value in flags.items() if value}
    for key in settings:
        if method in DESIGNS and key not in (known := DESIGNS[method].model_fields):
            others = listing(argument_name(each) for each in flags if each in known)
            raise InputError(f"{argument_name(key)}: {method} has no such setting, only {others}")
    return {"method": method} | settings


def analyze(
    file: Annotated[
        Path,
        typer.Argument(
            help="Text, xlsx, Parquet, SAS, Stata or SPSS, zipped or not.", metavar="FILE"
        ),
    ],
    treatment: Annotated[str, option("The arm.", "COL")],
    control: Annotated[str, option("The control arm's value.", "LABEL")],
    design: Annotated[str, option(f"How patients were randomized: {_METHODS}.", "METHOD")],
    time: Annotated[Text, option("The time to the event or to censoring.", "COL")] = None,
    start: Annotated[Text, option("Or two dates: the start of follow-up,", "COL")] = None,
    end: Annotated[Text, option("and the event or censoring.", "COL")] = None,
    event: Annotated[
        Text, option("The status: 0/1, 1/2 (2 is the event) or no/yes.", "COL")
    ] = None,
    censor: Annotated[Text, option("Or the status as CNSR has it: 0 for an event.", "COL")] = None,
    event_value: Annotated[
        Texts, option("The statuses that mean an event, for other codings.", "A,B")
    ] = None,
    censored_value: Annotated[
        Texts, option("The statuses that mean censored, though they look missing.", "A,B")
    ] = None,
    treated: Annotated[
        Texts, option("With several arms: one to compare, or repeated, the order of all.", "LABEL")
    ] = None,
    multiplicity: Annotated[
        Text, option("holm (the default), bonferroni, dunnett, fixed_sequence or none.", "NAME")
    ] = None,
    strata: Annotated[Texts, option("The factors that the design balanced.", "A,B")] = None,
    covariates: Annotated[
        Texts, option("The working model; factor(X) for categories.", "X,Y")
    ] = None,
    where: Annotated[
        Texts, option("Keep only rows such as 'stage=I,II' or 'age>=65'. May be repeated.", "TEXT")
    ] = None,
    identifier: Annotated[
        Texts, option("The patient's identifier, if its name is unusual.", "COL", "--id")
    ] = None,
    order: Annotated[
        Text, option("The order of arrival; by default that of --start or the rows.", "COL")
    ] = None,
    missing_value: Annotated[
        Texts, option("A further mark of a missing value; COL=TEXT for one column.", "TEXT")
    ] = None,
    drop_missing: Annotated[
        bool, option("Leave out patients with missing values.", None, "--drop-missing")
    ] = False,
    allocation: Annotated[
        Text, option("The treated share, such as 2/3 or 2:1; by default 1/2.", "X")
    ] = None,
    ratio: Annotated[Text, option("Or all the arms' sizes, the control's first.", "1:1:1")] = None,
    block_size: Annotated[Texts, option("permuted_block: one size, or several.", "4,6")] = None,
    p: Annotated[Text, option("biased_coin, minimization, hu_hu: the bias.", "X", "--p")] = None,
    s: Annotated[Text, option("urn: each arm's balls at the start.", "X", "--s")] = None,
    omega: Annotated[Text, option("urn: the balls added after a draw.", "X")] = None,
    max_imbalance: Annotated[Text, option("big_stick: the bound.", "N")] = None,
    imbalance: Annotated[Text, option("minimization, hu_hu: squared or absolute.", "KIND")] = None,
    weights: Annotated[Texts, option("minimization, hu_hu: one for each factor.", "1,2")] = None,
    overall_weight: Annotated[Text, option("hu_hu: of the overall imbalance.", "X")] = None,
    stratum_weight: Annotated[Text, option("hu_hu: of the stratum's imbalance.", "X")] = None,
    tests: Annotated[
        Texts,
        option(
            "Names, or calls such as 'rmst(tau=24,variance=design)' of logrank, modest, maxcombo, "
            "fleming_harrington, rmst, milestone or cox. By default, those that suit the design.",
            "T1,T2",
        ),
    ] = None,
    alternative: Annotated[
        str, option("two-sided (the default), less or greater.", "SIDE")
    ] = "two-sided",
    ties: Annotated[
        str, option("For Cox hazard ratios: breslow (the default) or efron.", "METHOD")
    ] = "breslow",
    resamples: Annotated[str, option("By default 10,000.", "N")] = "10000",
    seed: Annotated[str, option("By default 0.", "S")] = "0",
    looks: Annotated[Texts, option("To monitor: the dates of the looks so far.", "D1,D2")] = None,
    planned_events: Annotated[Text, option("With --looks: those of the final one.", "N")] = None,
    entry: Annotated[Text, option("With --looks and --time: the date of entry.", "COL")] = None,
    time_unit: Annotated[
        Text, option("With dates in --entry: days, weeks, months or years.", "UNIT")
    ] = None,
    spending: Annotated[
        Text,
        option("obrien_fleming (the default), pocock or 'hwang_shih_decani(gamma=-4)'.", "NAME"),
    ] = None,
    futility: Annotated[Text, option("Such as z=0,-0.5 or hazard_ratio=1.", "RULE")] = None,
    alpha: Annotated[
        Text, option("What the looks spend; by default 0.05, or 0.025 if one-sided.", "X")
    ] = None,
    final: Annotated[
        bool, option("The last look is final, though short of the events.", None, "--final")
    ] = False,
    sheet: Annotated[
        Text, option("The sheet, xpt member or zipped file, if there are several.", "NAME")
    ] = None,
    date_order: Annotated[
        Text, option("dmy, mdy or ymd, if the dates are ambiguous.", "ORDER")
    ] = None,
    decimal: Annotated[
        Text, option("The decimal mark, . or , if the file is ambiguous.", "MARK")
    ] = None,
    plot: Annotated[
        Path | None, option("Save Kaplan–Meier curves as png, pdf or svg.", "FILE")
    ] = None,
    as_json: AsJson = False,
) -> None:
    """Test for a treatment effect in a real trial, allowing for its design."""
    from carsurv.analysis.options import Monitoring, Options, Reading
    from carsurv.analysis.steps import analyze_source
    from carsurv.trials.commas import Listed
    from carsurv.trials.files import read_file
    from carsurv.trials.roles import ColumnRoles

    def listed(texts: Texts) -> list[str]:
        return [Listed(text) for text in texts or []]

    reading = Reading.checked(date_order=date_order, decimal=decimal)
    options = Options.checked(
        tests=tests or [],
        alternative=alternative,
        ties=ties,
        resamples=resamples,
        seed=seed,
        multiplicity=multiplicity,
    )
    columns = ColumnRoles(
        treatment=treatment,
        control=control,
        time=time,
        start=start,
        end=end,
        entry=entry or None,
        event=event,
        censor=censor,
        event_values=[text for text in listed(event_value) if text.strip()],
        censored_values=listed(censored_value),
        strata=listed(strata),
        covariates=listed(covariates),
        factors=options.factors,
        order=order or None,
        identifier=listed(identifier) or None,
        where=where or [],
        missing_values=listed(missing_value),
        drop_missing=drop_missing,
        date_order=reading.date_order,
    )
    procedure = _design(
        design,
        allocation=allocation,
        ratio=ratio and ratio.replace(",", ":"),
        block_size=split(block_size),
        p=p,
        s=s,
        omega=omega,
        max_imbalance=max_imbalance,
        imbalance=imbalance,
        weights=split(weights),
        overall_weight=overall_weight,
        stratum_weight=stratum_weight,
    )
    monitoring = Monitoring.if_asked(
        columns,
        split(looks),
        planned_events=planned_events,
        spending=spending,
        futility=futility,
        alpha=alpha,
        final=final,
        time_unit=time_unit,
    )
    source = read_file(file, columns.names, sheet, reading.decimal)
    result = analyze_source(source, columns, treated or [], procedure, options, monitoring)
    if plot:
        import matplotlib

        matplotlib.use("agg")
        result.plot(plot)
    print(json.dumps(result.to_dict(), indent=2) if as_json else result)

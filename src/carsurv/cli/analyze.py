"""`carsurv analyze`."""

import json
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from carsurv.cli.arguments import PLUGIN_HELP, option, split
from carsurv.common.caller import argument_name
from carsurv.common.errors import InputError, listing

if TYPE_CHECKING:
    from carsurv.cli.analysis_files import AnalysisFiles

_METHODS = "simple, permuted_block, biased_coin, urn, big_stick, minimization or hu_hu"
_TESTS = (
    "Names, or calls such as 'rmst(tau=24,variance=design)' of logrank, modest, maxcombo, "
    "fleming_harrington, rmst, milestone or cox. By default, those that suit the design."
)
_SPENDING = "obrien_fleming (the default), pocock or 'hwang_shih_decani(gamma=-4)'."
Text = str | None
Texts = list[str] | None
File = Path | None

_designing = partial(option, group="The design's settings")
_testing = partial(option, group="Tests")
_estimating = partial(option, group="Estimates")
_showing = partial(option, group="Figures and output")
_reading = partial(option, group="Reading the file")
_monitoring = partial(option, group="Interim analyses")


def _design(text: str, **flags: Any) -> dict[str, Any]:
    """Its settings. Whether they fit can depend on the number of arms in the file."""
    from carsurv.analysis.stated_design import design_settings
    from carsurv.randomization.registry import DESIGNS

    called = design_settings(text)
    method, settings = called["method"], {key: value for key, value in flags.items() if value}
    for key in settings:
        if key in called:
            raise InputError(f"{argument_name(key)}: --design gives {key} already")
        if method in DESIGNS and key not in (known := DESIGNS[method].model_fields):
            others = listing(argument_name(each) for each in flags if each in known)
            raise InputError(f"{argument_name(key)}: {method} has no such setting, only {others}")
    return called | settings


def _files(
    trial: Path, plot: File, forest: File, report: File, **flags: Any
) -> "AnalysisFiles | None":
    """None if nothing is to be drawn, which spares the import of matplotlib."""
    styling = {key: value for key, value in flags.items() if value is not None}
    if not (plot or forest or report or styling):
        return None
    from carsurv.cli.analysis_files import AnalysisFiles

    files = AnalysisFiles(plot, forest, report, **styling)
    files.refuse_clashes(trial)
    return files


def analyze(
    context: typer.Context,
    file: Annotated[
        Path,
        typer.Argument(
            help="Text, xlsx, Parquet, SAS, Stata or SPSS, zipped or not.", metavar="FILE"
        ),
    ],
    treatment: Annotated[str, option("The arm.", "COL")],
    control: Annotated[str, option("The control arm's value.", "LABEL")],
    design: Annotated[str, option(f"How patients were randomized: {_METHODS}.", "METHOD")],
    strata: Annotated[Texts, option("The factors that the design balanced.", "A,B")] = None,
    time: Annotated[Text, option("The time to the event or to censoring.", "COL")] = None,
    event: Annotated[
        Text, option("The status: 0/1, 1/2 (2 is the event) or no/yes.", "COL")
    ] = None,
    report: Annotated[File, option("Write a report, as html or docx.", "FILE")] = None,
    allocation: Annotated[
        Text, _designing("The treated share, such as 2/3 or 2:1; by default 1/2.", "X")
    ] = None,
    ratio: Annotated[
        Text, _designing("Or all the arms' sizes, the control's first.", "1:1:1")
    ] = None,
    block_size: Annotated[Texts, _designing("permuted_block: one size, or several.", "4,6")] = None,
    p: Annotated[
        Text, _designing("biased_coin, minimization, hu_hu: the bias.", "X", "--p")
    ] = None,
    s: Annotated[Text, _designing("urn: each arm's balls at the start.", "X", "--s")] = None,
    omega: Annotated[Text, _designing("urn: the balls added after a draw.", "X")] = None,
    max_imbalance: Annotated[Text, _designing("big_stick: the bound.", "N")] = None,
    imbalance: Annotated[
        Text, _designing("minimization, hu_hu: squared or absolute.", "KIND")
    ] = None,
    weights: Annotated[
        Texts, _designing("minimization, hu_hu: one for each factor.", "1,2")
    ] = None,
    overall_weight: Annotated[Text, _designing("hu_hu: of the overall imbalance.", "X")] = None,
    stratum_weight: Annotated[Text, _designing("hu_hu: of the stratum's imbalance.", "X")] = None,
    order: Annotated[
        Text, _designing("The order of arrival; by default that of --start or the rows.", "COL")
    ] = None,
    tests: Annotated[Texts, _testing(_TESTS, "T1,T2")] = None,
    primary: Annotated[Text, _testing("The test that your plan names.", "TEST")] = None,
    covariates: Annotated[
        Texts, _testing("The working model; factor(X) for categories.", "X,Y")
    ] = None,
    alternative: Annotated[
        str, _testing("two-sided (the default), less or greater.", "SIDE")
    ] = "two-sided",
    treated: Annotated[
        Texts,
        _testing("With several arms: one to compare, or repeated, the order of all.", "LABEL"),
    ] = None,
    multiplicity: Annotated[
        Text, _testing("holm (the default), bonferroni, dunnett, fixed_sequence or none.", "NAME")
    ] = None,
    resamples: Annotated[Text, _testing("By default 10,000; more near a decision.", "N")] = None,
    seed: Annotated[str, _testing("By default 0.", "S")] = "0",
    plugins: Annotated[list[Path] | None, _testing(PLUGIN_HELP, "FILE.py", "--plugin")] = None,
    survival_at: Annotated[
        Texts, _estimating("The times at which to give survival.", "6,12")
    ] = None,
    tau: Annotated[Texts, _estimating("The times up to which to give the RMST.", "24")] = None,
    subgroups: Annotated[Texts, _estimating("Factors, or cuts such as 'age>=65'.", "A,B")] = None,
    confidence: Annotated[str, _estimating("Of every interval; by default 0.95.", "X")] = "0.95",
    confidence_type: Annotated[
        str, _estimating("For survival: log-log (the default), or log as in R.", "KIND")
    ] = "log-log",
    ties: Annotated[
        str, _estimating("For Cox models: breslow (the default) or efron.", "METHOD")
    ] = "breslow",
    time_unit: Annotated[
        Text, _estimating("What --time counts: days, weeks, months or years.", "UNIT")
    ] = None,
    convert_to: Annotated[
        Text, _estimating("Another unit, to analyse the times in.", "UNIT")
    ] = None,
    plot: Annotated[File, _showing("Save Kaplan–Meier curves as png, pdf or svg.", "FILE")] = None,
    forest: Annotated[
        File, _showing("Save a forest plot of the subgroups, likewise.", "FILE")
    ] = None,
    title: Annotated[Text, _showing("Of the curves, and of the report.", "TEXT")] = None,
    xlabel: Annotated[Text, _showing("The label of the curves' time axis,", "TEXT")] = None,
    ylabel: Annotated[Text, _showing("and of the other.", "TEXT")] = None,
    ticks: Annotated[Texts, _showing("The step between ticks, or all of them.", "0,6,12")] = None,
    show: Annotated[
        Texts, _showing("On the curves: bands, medians, hazard_ratio or none.", "A,B")
    ] = None,
    as_json: Annotated[bool, _showing("Print JSON and nothing else.", None, "--json")] = False,
    start: Annotated[
        Text, _reading("In place of --time: the date when follow-up starts,", "COL")
    ] = None,
    end: Annotated[Text, _reading("and that of the event or censoring.", "COL")] = None,
    censor: Annotated[
        Text, _reading("In place of --event, as CNSR: 0 for an event.", "COL")
    ] = None,
    event_value: Annotated[
        Texts, _reading("The statuses that mean an event, for other codings.", "A,B")
    ] = None,
    censored_value: Annotated[
        Texts, _reading("The statuses that mean censored, though they look missing.", "A,B")
    ] = None,
    where: Annotated[
        Texts,
        _reading("Keep only rows such as 'stage=I,II' or 'age>=65'. May be repeated.", "TEXT"),
    ] = None,
    identifier: Annotated[
        Texts, _reading("The patient's identifier, if its name is unusual.", "COL", "--id")
    ] = None,
    missing_value: Annotated[
        Texts, _reading("A further mark of a missing value; COL=TEXT for one column.", "TEXT")
    ] = None,
    drop_missing: Annotated[
        bool, _reading("Leave out patients with missing values.", None, "--drop-missing")
    ] = False,
    sheet: Annotated[
        Text, _reading("The sheet, xpt member or zipped file, if there are several.", "NAME")
    ] = None,
    date_order: Annotated[
        Text, _reading("dmy, mdy or ymd, if the dates are ambiguous.", "ORDER")
    ] = None,
    decimal: Annotated[
        Text, _reading("The decimal mark, . or , if the file is ambiguous.", "MARK")
    ] = None,
    looks: Annotated[Texts, _monitoring("The dates of the looks so far.", "D1,D2")] = None,
    planned_events: Annotated[Text, _monitoring("Those of the final look.", "N")] = None,
    entry: Annotated[
        Text, _monitoring("With --time: the entry. Dates need --time-unit.", "COL")
    ] = None,
    first_day: Annotated[
        Text, _monitoring("With --entry: 1 if --time counts the day of entry, or else 0.", "N")
    ] = None,
    spending: Annotated[Text, _monitoring(_SPENDING, "NAME")] = None,
    futility: Annotated[Text, _monitoring("Such as z=0,-0.5 or hazard_ratio=1.", "RULE")] = None,
    alpha: Annotated[
        Text, _monitoring("What the looks spend; by default 0.05, or 0.025 if one-sided.", "X")
    ] = None,
    final: Annotated[
        bool, _monitoring("The last look is final, though short of the events.", None, "--final")
    ] = False,
) -> None:
    """Test for a treatment effect in a real trial, allowing for its design."""
    from carsurv.cli.head_start import compiling_ahead

    context.with_resource(compiling_ahead())

    from carsurv.analysis.options import Monitoring, Options, Reading
    from carsurv.analysis.steps import analyze_source
    from carsurv.plugins.loading import load_plugins
    from carsurv.reading.files.opening import read_file
    from carsurv.reading.patients.roles import ColumnRoles
    from carsurv.reading.table.commas import Listed

    def listed(texts: Texts) -> list[str]:
        return [Listed(text) for text in texts or []]

    load_plugins(plugins or [])
    reading = Reading.checked(
        date_order=date_order, decimal=decimal, time_unit=time_unit, convert_to=convert_to
    )
    options = Options.checked(
        tests=tests or [],
        alternative=alternative,
        ties=ties,
        resamples=resamples,
        seed=seed,
        multiplicity=multiplicity,
        primary=primary,
        confidence=confidence,
        confidence_type=confidence_type,
        survival_at=split(survival_at),
        tau=split(tau),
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
        subgroups=listed(subgroups),
        order=order or None,
        identifier=listed(identifier) or None,
        where=where or [],
        missing_values=listed(missing_value),
        drop_missing=drop_missing,
        date_order=reading.date_order,
        time_unit=reading.time_unit,
        convert_to=reading.convert_to,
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
        options,
        split(looks),
        planned_events=planned_events,
        spending=spending,
        futility=futility,
        alpha=alpha,
        final=final,
        first_day=first_day,
    )
    if forest and not split(subgroups):
        raise InputError("--forest needs --subgroups")
    files = _files(
        file,
        plot,
        forest,
        report,
        title=title,
        xlabel=xlabel,
        ylabel=ylabel,
        ticks=split(ticks) if ticks else None,
        show=split(show) if show else None,
    )
    source = read_file(file, columns.names, sheet, reading.decimal)
    result = analyze_source(source, columns, treated or [], procedure, options, monitoring)
    if files:
        files.write(result)
    print(json.dumps(result.to_dict(), indent=2) if as_json else result)

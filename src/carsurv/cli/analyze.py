"""`carsurv analyze`."""

import json
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from carsurv.cli.arguments import PLUGIN_HELP, option, split
from carsurv.common.errors import InputError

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
    report: Annotated[File, option("Write a report, as html, docx, md or tex.", "FILE")] = None,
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
        Text, _testing("two-sided (the default), less or greater.", "SIDE")
    ] = None,
    treated: Annotated[
        Texts,
        _testing("With several arms: one to compare, or repeated, the order of all.", "LABEL"),
    ] = None,
    multiplicity: Annotated[
        Text, _testing("holm (the default), bonferroni, dunnett, fixed_sequence or none.", "NAME")
    ] = None,
    resamples: Annotated[Text, _testing("By default 10,000; more near a decision.", "N")] = None,
    seed: Annotated[Text, _testing("By default 0.", "S")] = None,
    plugins: Annotated[list[Path] | None, _testing(PLUGIN_HELP, "FILE.py", "--plugin")] = None,
    survival_at: Annotated[
        Texts, _estimating("The times at which to give survival.", "6,12")
    ] = None,
    tau: Annotated[Texts, _estimating("The times up to which to give the RMST.", "24")] = None,
    subgroups: Annotated[Texts, _estimating("Factors, or cuts such as 'age>=65'.", "A,B")] = None,
    confidence: Annotated[Text, _estimating("Of every interval; by default 0.95.", "X")] = None,
    confidence_type: Annotated[
        Text, _estimating("For survival: log-log (the default), or log as in R.", "KIND")
    ] = None,
    ties: Annotated[
        Text, _estimating("For Cox models: breslow (the default) or efron.", "METHOD")
    ] = None,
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
    id: Annotated[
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
    encoding: Annotated[
        Text, _reading("The text's encoding, such as cp1251, if it is not found.", "NAME")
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
    flags = dict(locals())
    from carsurv.cli.head_start import compiling_ahead

    context.with_resource(compiling_ahead())

    from carsurv.analysis.steps import analyze_source
    from carsurv.api.analysis import as_analysis
    from carsurv.cli.flags import plan_of
    from carsurv.plugins.loading import load_plugins
    from carsurv.reading.files.opening import read_file

    load_plugins(plugins or [])
    plan = plan_of(flags)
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
    source = read_file(file, plan.columns.names, plan.sheet, plan.decimal)
    result = as_analysis(analyze_source(source, plan))
    if files:
        files.write(result)
    print(json.dumps(result.to_dict(), indent=2) if as_json else result)

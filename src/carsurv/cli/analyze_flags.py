"""The flags of `carsurv analyze`. Each is named for the key of a plan or a figure that it sets."""

from carsurv.cli.arguments import FORCE_HELP, PLUGIN_HELP
from carsurv.cli.flags import FILE, FILES, LIST, NAMES, SWITCH, TEXTS, Flag

OF_DESIGN = "The design's settings"
_DESIGN = (
    "How patients were randomized: simple, permuted_block, biased_coin, urn, big_stick, "
    "minimization or hu_hu."
)
_TESTS = (
    "Names, or calls such as 'rmst(tau=24,adjusted=true)' of logrank, modest, maxcombo, "
    "fleming_harrington, rmst, milestone, cox, incidence or gray. By default, those that suit "
    "the design."
)
_SPENDING = (
    "obrien_fleming (the default), pocock, 'hwang_shih_decani(gamma=-4)', 'power(rho=2)' or "
    "cumulative=0.001,0.01,0.025."
)
FLAGS = {
    "What most analyses need": [
        Flag("treatment", "COL", "The arm."),
        Flag("control", "LABEL", "The control arm's value."),
        Flag("design", "METHOD", _DESIGN),
        Flag("strata", "A,B", "The factors that the design balanced.", NAMES),
        Flag("time", "COL", "The time to the event or to censoring."),
        Flag("event", "COL", "The status: 0/1, 1/2 (2 is the event) or no/yes."),
        Flag("report", "FILE", "Write a report, as html, docx, md or tex.", FILE),
        Flag("plan", "FILE", "A YAML file of these settings, which flags override.", FILE),
    ],
    OF_DESIGN: [
        Flag("allocation", "X", "The treated share, such as 2/3 or 2:1; by default 1/2."),
        Flag("ratio", "1:1:1", "Or all the arms' sizes, the control's first."),
        Flag("block_size", "4,6", "permuted_block: one size, or several.", LIST),
        Flag("p", "X", "biased_coin, minimization, hu_hu: the bias."),
        Flag("s", "X", "urn: each arm's balls at the start."),
        Flag("omega", "X", "urn: the balls added after a draw."),
        Flag("max_imbalance", "N", "big_stick: the bound."),
        Flag("imbalance", "KIND", "minimization, hu_hu: squared or absolute."),
        Flag("weights", "1,2", "minimization, hu_hu: one for each factor.", LIST),
        Flag("overall_weight", "X", "hu_hu: of the overall imbalance."),
        Flag("stratum_weight", "X", "hu_hu: of the stratum's imbalance."),
        Flag("order", "COL", "The order of arrival; by default that of --entry or --start."),
        Flag("rows_in_order", "", "The rows are in order of arrival.", SWITCH),
    ],
    "Tests": [
        Flag("tests", "T1,T2", _TESTS, TEXTS),
        Flag("primary", "TEST", "The test that your plan names."),
        Flag("default_tests", "", "Also run those that suit the design.", SWITCH),
        Flag("covariates", "X,Y", "The working model; factor(X) for categories.", NAMES),
        Flag("alternative", "SIDE", "two-sided (the default), less or greater."),
        Flag(
            "treated",
            "LABEL",
            "With several arms: one to compare, or repeated, the order of all.",
            TEXTS,
        ),
        Flag(
            "multiplicity",
            "NAME",
            "holm (the default), bonferroni, dunnett, fixed_sequence or none.",
        ),
        Flag("hypotheses", "YAML", "In its place, a graph of hypotheses as in a plan."),
        Flag("resamples", "N", "By default 10,000; more near a decision."),
        Flag("seed", "S", "By default 0."),
        Flag("plugin", "FILE.py", PLUGIN_HELP, FILES),
    ],
    "Estimates": [
        Flag("survival_at", "6,12", "The times at which to give survival or incidence.", LIST),
        Flag("tau", "24", "The times up to which to give the RMST.", LIST),
        Flag("subgroups", "A,B", "Factors, or cuts such as 'age>=65'.", NAMES),
        Flag("subgroup_variance", "KIND", "primary, design, or usual as in R's coxph."),
        Flag("baseline", "A,B", "The baseline table's columns; by default those in use.", NAMES),
        Flag("confidence", "X", "Of every interval; by default 0.95."),
        Flag("confidence_type", "KIND", "For survival: log-log (the default), or log as in R."),
        Flag("ties", "METHOD", "For Cox models: efron (the default) or breslow."),
        Flag("time_unit", "UNIT", "What --time counts: days, weeks, months or years."),
        Flag("convert_to", "UNIT", "Another unit, to analyse the times in."),
    ],
    "Figures and output": [
        Flag("plot", "FILE", "Save Kaplan–Meier curves as png, pdf or svg.", FILE),
        Flag("forest", "FILE", "Save a forest plot of the subgroups, likewise.", FILE),
        Flag("title", "TEXT", "Of the curves, and of the report."),
        Flag("xlabel", "TEXT", "The label of the curves' time axis,"),
        Flag("ylabel", "TEXT", "and of the other."),
        Flag("ticks", "0,6,12", "The step between ticks, or all of them.", LIST),
        Flag("show", "A,B", "On the curves: bands, medians, hazard_ratio or none.", LIST),
        Flag("ylim", "0.9,1", "The lowest and the highest share on the curves' axis.", LIST),
        Flag("cumulative", "", "Draw 1 − S, the share with the event.", SWITCH),
        Flag("label", "TEXT", "The endpoint's name, such as 'overall survival',"),
        Flag("event_label", "TEXT", "and its event's, such as death."),
        Flag(
            "labels", "YAML", "As in a plan: '{sex: {label: Sex, levels: {0: Female, 1: Male}}}'."
        ),
        Flag("save_plan", "FILE", "Write the whole plan as YAML, for --plan.", FILE),
        Flag("force", "", FORCE_HELP, SWITCH),
        Flag("json", "", "Print JSON and nothing else.", SWITCH),
    ],
    "Reading the file": [
        Flag("start", "COL", "In place of --time: the date when follow-up starts,"),
        Flag("end", "COL", "and that of the event or censoring."),
        Flag("censor", "COL", "In place of --event, as CNSR: 0 for an event."),
        Flag("event_value", "A,B", "The statuses that mean an event, for other codings.", NAMES),
        Flag(
            "censored_value",
            "A,B",
            "The statuses that mean censored, though they look missing.",
            NAMES,
        ),
        Flag("competing_value", "A,B", "The statuses that mean a competing event.", NAMES),
        Flag(
            "where",
            "TEXT",
            "Keep only rows such as 'stage=I,II' or 'age>=65'. May be repeated.",
            TEXTS,
        ),
        Flag("id", "COL", "The patient's identifier, if its name is unusual.", NAMES),
        Flag(
            "missing_value",
            "TEXT",
            "A further mark of a missing value; COL=TEXT for one column.",
            NAMES,
        ),
        Flag("drop_missing", "", "Leave out patients with missing values.", SWITCH),
        Flag("sheet", "NAME", "The sheet, xpt member or zipped file, if there are several."),
        Flag("encoding", "NAME", "The text's encoding, such as cp1251, if it is not found."),
        Flag("date_order", "ORDER", "dmy, mdy or ymd, if the dates are ambiguous."),
        Flag("decimal", "MARK", "The decimal mark, . or , if the file is ambiguous."),
    ],
    "Interim analyses": [
        Flag("looks", "D1,D2", "The dates of the looks so far.", LIST),
        Flag("planned_events", "N1,N2", "Those of the final look, or of every look."),
        Flag("planned_hazard_ratio", "X", "Also give the conditional power under this."),
        Flag("used_bounds", "Z1,Z2", "Those of the earlier looks, so that late events move none."),
        Flag(
            "earlier_looks",
            "WAY",
            "went_on: none crossed at the time. recomputed: judge them all on today's data.",
        ),
        Flag("entry", "COL", "With --time: the entry. Dates need --time-unit."),
        Flag("first_day", "N", "With --entry: 1 if --time counts the day of entry, or else 0."),
        Flag("spending", "NAME", _SPENDING),
        Flag("futility", "RULE", "Such as z=0,-0.5, hazard_ratio=1 or conditional_power=0.1."),
        Flag("alpha", "X", "What the looks spend; by default 0.05, or 0.025 if one-sided."),
        Flag("look_back", "NO", "no, if alpha that is passed on must not count at earlier looks."),
        Flag("final", "", "The last look is final, though short of the events.", SWITCH),
    ],
}

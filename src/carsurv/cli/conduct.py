"""The commands for a trial that is under way: `schedule`, `allocate`, `audit` and `forecast`."""

import json
import re
from collections.abc import Iterable
from typing import Any

from carsurv.cli.analyze_flags import FLAGS, OF_DESIGN
from carsurv.cli.arguments import TrialFile
from carsurv.cli.flags import (
    FILE,
    LIST,
    NAMES,
    NEEDED,
    SWITCH,
    TEXTS,
    Flag,
    Groups,
    given_of,
    with_flags,
)
from carsurv.common.errors import (
    InputError,
    argument_mistake,
    counted,
    keys_and_cause,
    listing,
    shorten,
)
from carsurv.common.text import columns_text
from carsurv.reading.cells import item_text

_OF_ANALYZE = {flag.key: flag for group in FLAGS.values() for flag in group}
_SETTINGS = [flag.key for flag in FLAGS[OF_DESIGN] if flag.key not in ("order", "rows_in_order")]
_OF_MARGINS = "imbalance", "weights", "overall_weight", "stratum_weight"
_SEEDS = [
    Flag("seed_file", "FILE", "Holds the seed. For a new trial, a missing file is made.", FILE),
    Flag("seed", "S", "Or the seed itself, which other users of this machine could then see."),
    Flag("weak_seed", "", "Accept one of under 20 digits, as the trial has begun with it.", SWITCH),
]
_STRATUM = Flag("stratum", "NAME=A,B", "A factor with its levels; repeat it for each.", TEXTS)
_ARMS = [
    Flag("control", "LABEL", "The control arm's label."),
    Flag("treated", "A,B", "The other arms' labels, in the order of any --ratio.", NAMES),
]


def _as_for_analyze(*keys: str) -> list[Flag]:
    return [_OF_ANALYZE[key] for key in keys]


_SCHEDULE: Groups = {
    "The list": [
        Flag("design", "METHOD", "permuted_block, biased_coin, urn, big_stick or simple.", NEEDED),
        _STRATUM,
        Flag("n", "N", "The rows in each stratum. Its last block is completed.", NEEDED),
        Flag("out", "FILE", "A new .csv or .xlsx file, with its record in FILE.yaml.", FILE),
        Flag("force", "", "Replace the list and its record, if they are there.", SWITCH),
        *_ARMS,
        *_as_for_analyze("json"),
    ],
    "The seed, which by default is new and goes in the record": _SEEDS,
    OF_DESIGN: _as_for_analyze(*(key for key in _SETTINGS if key not in _OF_MARGINS)),
}
_SO_FAR: Groups = {
    "The trial so far": [
        Flag("treatment", "COL", "The earlier patients' arms.", NEEDED),
        *_ARMS,
        Flag(
            "design",
            "METHOD",
            "minimization, hu_hu, biased_coin, urn, big_stick or simple.",
            NEEDED,
        ),
        _STRATUM,
        Flag("strata", "A,B", "All the factors, if some have no --stratum.", NAMES),
        *_as_for_analyze("plugin", "json"),
    ],
    "The seed": _SEEDS,
    OF_DESIGN: _as_for_analyze(*(key for key in _SETTINGS if key != "block_size")),
    "Reading the file": [
        Flag("virtual_arm", "COL", "The virtual arms, if they are not called virtual_arm."),
        Flag("order", "COL", "The order of allocation; by default that of the rows."),
        *_as_for_analyze("where", "id", "date_order", "sheet", "encoding"),
    ],
}
_ALLOCATE: Groups = {
    "The next patient": [Flag("patient", "A=1,B=2", "Their value of each factor.", TEXTS)],
    **_SO_FAR,
}
_AUDIT: Groups = {
    "The table of all the patients": [
        Flag("out", "FILE", "Write it as a new .csv or .xlsx file, with any virtual arms.", FILE),
        Flag("force", "", "Replace that file, if it is there.", SWITCH),
    ],
    **_SO_FAR,
}
_FORECAST: Groups = {
    "The forecast": [
        Flag("as_of", "DATE", "The date of the data, or a number if the entries are.", NEEDED),
        Flag("events", "N1,N2", "The numbers of events to forecast; by default the plan's.", LIST),
        *_as_for_analyze("plan"),
        Flag("endpoint", "NAME", "One of the plan's endpoints, if it has several."),
        *_as_for_analyze("time", "event", "entry", "time_unit", "first_day"),
        Flag("n", "N", "The trial's final size, if patients are still to come."),
        Flag("accrual", "X", "Their rate, per month for dates; by default the recent one."),
        Flag(
            "model",
            "NAME",
            "average (the default), weibull, exponential, log_logistic or log_normal.",
        ),
        Flag("confidence", "X", "Of the intervals; by default 0.9."),
        Flag("plot", "FILE", "Save a figure as png, pdf or svg.", FILE),
        *_as_for_analyze("force", "seed", "json"),
    ],
    "Who is still followed": [
        Flag("follow_up", "X", "Each patient is followed at most this long; in months for dates."),
        Flag("contact_within", "X", "Those last seen longer ago have left; in months for dates."),
        Flag("dropout_value", "A,B", "The statuses or reasons of those who have left.", NAMES),
        Flag("reason", "COL", "Why each patient was censored, if the status does not say."),
    ],
    "Reading the file": FLAGS["Reading the file"],
}


def _keywords(given: dict[str, Any]) -> dict[str, Any]:
    """Those of the command's function. Any plug-ins are loaded."""
    from carsurv.cli.plans import design_of
    from carsurv.plugins.loading import load_plugins

    load_plugins(given.get("plugin", []))
    others = {key: each for key, each in given.items() if key not in (*_SETTINGS, "json", "plugin")}
    levels = _pairs("stratum", given.get("stratum", []), "site=A,B")
    return others | {"design": design_of(given, None), "stratum": levels}


def _pairs(key: str, texts: Iterable[str], example: str) -> dict[str, str]:
    found: dict[str, str] = {}
    for text in texts:
        name, sign, value = (each.strip() for each in text.partition("="))
        if not (name and sign) or name in found:
            cause = f"name each factor once, as in {example}, but found {shorten(text)!r}"
            raise argument_mistake(cause, key)
        found[name] = value
    return found


def _show(result: Any, given: dict[str, Any]) -> None:
    print(json.dumps(result.to_dict(), indent=2) if "json" in given else result)


@with_flags(_SCHEDULE)
def schedule(**flags: Any) -> None:
    """Write a randomization list for every stratum. It does not conceal the allocation."""
    import carsurv

    keywords = _keywords(given := given_of(_SCHEDULE, flags))
    if not given.keys() & {"out", "json"}:
        raise InputError("name the list's file with --out, or print it with --json")
    try:
        rows = carsurv.schedule(strata=keywords.pop("stratum"), **keywords)
    except InputError as error:  # The keyword `strata` is the flag --stratum.
        keys, cause = keys_and_cause(error)
        raise argument_mistake(cause, "stratum") if keys[:1] == ("strata",) else error from None
    record, warnings = rows.attrs["record"], rows.attrs["warnings"]
    counts = {
        arm: int((rows["arm"] == arm).sum()) for arm in (record["control"], *record["treated"])
    }
    if "json" in given:
        listed = json.loads(rows.to_json(orient="records"))
        result = {"record": record, "counts": counts, "warnings": warnings, "rows": listed}
        print(json.dumps(result, indent=2))
        return
    print(f"Wrote {len(rows):,} rows to {given['out']}, and their record to {given['out']}.yaml.")
    for name, levels in record["strata"].items():
        print(f"{name} has {counted(len(levels), 'level')}: {listing(map(item_text, levels))}.")
    by_arm = [[arm, f"{count:,}"] for arm, count in counts.items()]
    print(columns_text([["Arm", "Rows"], *by_arm], 1))
    print(*(f"Warning: {text}" for text in (*warnings, record["warning"])), sep="\n")


@with_flags(_ALLOCATE)
def allocate(file: TrialFile, **flags: Any) -> None:
    """Give the next patient's arm, from those so far. It does not conceal the allocation."""
    import carsurv

    given = given_of(_ALLOCATE, flags)
    # A comma divides two factors only where a name and its = follow.
    texts = [part for text in given.get("patient", []) for part in re.split(r",(?=[^,=]+=)", text)]
    given["patient"] = _pairs("patient", texts, "site=A,stage=2")
    _show(carsurv.allocate(file, **_keywords(given)), given)


@with_flags(_AUDIT)
def audit(file: TrialFile, **flags: Any) -> None:
    """Say which recorded arms differ from those that `allocate` gives with the seed."""
    import carsurv

    given = given_of(_AUDIT, flags)
    _show(carsurv.audit(file, **_keywords(given)), given)


@with_flags(_FORECAST)
def forecast(file: TrialFile, **flags: Any) -> None:
    """Forecast the dates of a trial's events from its blinded data."""
    import carsurv

    given = given_of(_FORECAST, flags)
    if "plot" in given:
        from carsurv.document.writing import plot_path

        plot_path(given["plot"], "force" in given)
    keywords = {key: each for key, each in given.items() if key not in ("json", "plot", "force")}
    result = carsurv.forecast(file, **keywords)
    if "plot" in given:
        result.plot(given["plot"], force="force" in given)
    _show(result, given)

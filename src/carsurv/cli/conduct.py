"""The commands that randomize a real trial: `schedule`, `allocate` and `audit`."""

import json
import re
from collections.abc import Iterable
from typing import Any

import carsurv
from carsurv.api.allocate import AuditSettings, NextPatient
from carsurv.api.schedule import ListSettings
from carsurv.api.secret_files import SeedSettings
from carsurv.cli.arguments import TrialFile
from carsurv.cli.flags import (
    DESIGN_FIELDS,
    Fields,
    as_command,
    command_fields,
    design_fields,
    design_of,
    load_given_plugins,
    show,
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
from carsurv.data.cells import item_text
from carsurv.data.patients.settings import FileSettings
from carsurv.randomization.permuted_block import PermutedBlock

_SEEDS = SeedSettings.model_fields


def _without(fields: Fields, *others: Fields) -> Fields:
    return {
        key: field for key, field in fields.items() if not any(key in other for other in others)
    }


def _allocating(fields: Fields) -> dict[str, Fields]:
    return {
        "The trial so far": _without(fields, _SEEDS, FileSettings.model_fields)
        | command_fields("plugin", "json"),
        "The seed": _SEEDS,
        "The design's settings": design_fields(lambda design: design is not PermutedBlock),
        "Reading the file": FileSettings.model_fields,
    }


def _keywords(given: dict[str, Any]) -> dict[str, Any]:
    """Those of the command's function. Any plug-ins are loaded."""
    load_given_plugins(given)
    levels = _pairs("stratum", given.get("stratum", []), "site=A,B")
    others = {key: value for key, value in given.items() if key not in (*DESIGN_FIELDS, "json")}
    return others | {"design": design_of(given, None), "stratum": levels}


def _pairs(key: str, texts: Iterable[str], example: str) -> dict[str, str]:
    found: dict[str, str] = {}
    for text in texts:
        name, sign, value = (part.strip() for part in text.partition("="))
        if not (name and sign) or name in found:
            cause = f"name each factor once, as in {example}, but found {shorten(text)!r}"
            raise argument_mistake(cause, key)
        found[name] = value
    return found


@as_command(
    {
        "The list": {
            "stratum" if key == "strata" else key: field
            for key, field in _without(ListSettings.model_fields, _SEEDS).items()
        }
        | command_fields("json"),
        "The seed, which by default is new and goes in the record": _SEEDS,
        "The design's settings": design_fields(lambda design: design.works_within_strata),
    }
)
def schedule(**given: Any) -> None:
    keywords = _keywords(given)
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


@as_command(_allocating(NextPatient.model_fields))
def allocate(file: TrialFile, **given: Any) -> None:
    # A comma divides two factors only where a name and its = follow.
    texts = [part for text in given.get("patient", []) for part in re.split(r",(?=[^,=]+=)", text)]
    given["patient"] = _pairs("patient", texts, "site=A,stage=2")
    show(carsurv.allocate(file, **_keywords(given)), given)


@as_command(_allocating(AuditSettings.model_fields))
def audit(file: TrialFile, **given: Any) -> None:
    show(carsurv.audit(file, **_keywords(given)), given)

"""What the standard names of CDISC's ADaM say about a table."""

import re

import numpy as np

from carsurv.common.caller import argument
from carsurv.common.errors import listing, shorten
from carsurv.reading.table.cells import folded, tidy
from carsurv.reading.table.source import Source, factorize

SUBJECT, ENDPOINT, ENDPOINT_LABEL, END = "USUBJID", "PARAMCD", "PARAM", "ADT"
_FLAG = re.compile(r"(?:m?itt|fas|saf|pprot|pps?|rand|enrl|compl|eff|eval)[rp0-9]{0,2}fl|anl\d\dfl")
_ACTUAL = re.compile(r"trt(\d\d)?a(n?)|actarm(cd)?")


def is_checked(heading: object) -> bool:
    """Whether this module looks at a column, even if the user did not name it."""
    name = folded(heading)
    return name in map(folded, (ENDPOINT, ENDPOINT_LABEL, END)) or bool(_FLAG.fullmatch(name))


def _endpoints(source: Source, name: str = ENDPOINT) -> list[str]:
    for heading, column in source.frame.items():
        if folded(heading) == folded(name):
            found = {folded(value): tidy(value) for value in factorize(column)[1]}
            return sorted(filter(None, found.values()))
    return []


def endpoint_label(source: Source) -> str:
    """Empty unless all the rows have the same."""
    labels = _endpoints(source, ENDPOINT_LABEL)
    return shorten(labels[0], 200) if len(labels) == 1 else ""


def endpoint_advice(source: Source) -> str:
    """How to choose an endpoint; empty unless there are several."""
    if len(endpoints := _endpoints(source)) < 2:
        return ""
    example = argument("where", f"{ENDPOINT}={endpoints[0]}")
    return f"choose one of the endpoints {listing(endpoints)}, as with {example}"


def require_one_endpoint(source: Source) -> None:
    if advice := endpoint_advice(source):
        raise source.error(ENDPOINT, f"there are several endpoints; {advice}")


def note_flags(source: Source) -> None:
    """Tell of the patients in the analysis whom a population or analysis flag does not include."""
    for heading, column in source.frame.items():
        if _FLAG.fullmatch(folded(heading)):
            codes, values = factorize(column)
            outside = np.array([*(folded(value) != "y" for value in values), True])[codes]
            if outside.any():
                way = "" if outside.all() else argument("where", f"{heading}=Y")
                source.note(
                    f"{heading} is not Y in {outside.sum():,} of the {len(outside):,} rows that "
                    f"are analysed{f'; {way} would leave them out' if way else ''}."
                )


def note_actual_treatment(source: Source, name: str) -> None:
    if not (match := _ACTUAL.fullmatch(folded(name))):
        return
    planned = f"TRT{match[1] or ''}P{match[2]}" if match[2] is not None else f"ARM{match[3] or ''}"
    source.note(
        f"{name} is the treatment actually received. The design assigned the planned one, "
        f"{planned.upper()}, and only that comparison is randomized."
    )

"""What the words in a status column, or in its name, say about events."""

import re
from enum import Enum

from carsurv.reading.table.cells import label_key, tidy


class Says(Enum):
    EVENT = "event"
    CENSORED = "censored"
    YES = "yes"
    """Yes to whatever the column flags, be that events or censoring."""
    NO = "no"


_YES = "yes|y|true|t|checked|ja|wahr|oui|vrai|si|sí|sì|sim|verdadero"
_NO = "no|n|false|f|unchecked|nein|nee|falsch|non|não|faux|falso"
# Those that are other names for one another; a relapse beside a death is a second kind of event.
_ANY_EVENT = "event|dead|died|death|deceased|failed|failure"
_EVENT_WORD = (
    rf"(?:{_ANY_EVENT}|expired|relapsed?|recurred|recurrence|progressed|progression"
    r"|ereignis|tot|verstorben|rezidiv|décès|décédée?|muerto|fallecido|óbito)"
)
_EVENT = (
    rf"(?:yes |had |disease |treatment |[a-z]?fs |os )?{_EVENT_WORD}"
    rf"(?: (?:or |and )?{_EVENT_WORD})*(?: occurred| observed)?"
)
_NO_EVENT = r"(?:still )?alive|living|survived|(?:right )?censor(?:ed|ing)?"
_CENSORED = (
    rf"{_NO_EVENT}|none|ongoing|(?:in )?remission|lost to follow ?up|ltfu"
    rf"|(?:no|not|non|without|did not) {_EVENT}|(?:disease|{_EVENT}) ?free"
    r"|zensiert|lebt|lebend|censurée?|vivante?|vivo|censurado"
)
_PATTERNS = {
    Says.YES: re.compile(_YES),
    Says.NO: re.compile(_NO),
    Says.EVENT: re.compile(rf"{_EVENT}|(?:un|not |non ?)censored"),
    Says.CENSORED: re.compile(_CENSORED),
}
_CODED = re.compile(r"([0-9]{1,9}) ?[-:=.,)] ?([^\W\d].*)")
_LEGEND = re.compile(r"(?<![\w.])([0-9]) ?[=:] ?([^\W\d][^\d,;)\]]*)")

_UNCENSORED_NAME = re.compile(r"\b(?:un|not|non) ?(?:cens|cnsr)")
_CENSORING_NAME = re.compile(r"[cz]ens(?!e\b|ed|us|i[nv])|cnsr")
_ALIVE_NAME = re.compile(r"alive|\b(?:living|survived|survivor|no event)\b")
_EVENT_NAME = re.compile(rf"\b{_EVENT_WORD}s?\b")


def _words(text: str) -> str:
    return " ".join(re.findall(r"[^\W_]+", label_key(text)[:200]))


def what_it_says(text: str) -> Says | None:
    """None unless the whole phrase is known: "died without relapse" is not "without relapse"."""
    words = _words(text)
    return next((says for says, pattern in _PATTERNS.items() if pattern.fullmatch(words)), None)


def is_any_event(text: str) -> bool:
    return bool(re.fullmatch(_ANY_EVENT, _words(text)))


def is_plainly_no_event(text: str) -> bool:
    """The usual opposite of an event, unlike a special reason such as loss to follow-up."""
    return bool(re.fullmatch(f"{_NO_EVENT}|{_NO}|no event", _words(text)))


def code_and_words(text: str) -> tuple[int | None, str]:
    """The two parts of "1:DECEASED". A value may have only one."""
    if re.fullmatch(r"[0-9]{1,9}", text):
        return int(text), ""
    return (int(match[1]), match[2]) if (match := _CODED.fullmatch(text)) else (None, text)


def legend_in(heading: str) -> dict[int, str]:
    """The codes that a heading such as "Status (0=dead, 1=alive)" explains in known words."""
    return {
        int(code): words.strip() for code, words in _LEGEND.findall(heading) if what_it_says(words)
    }


def what_a_name_flags(name: str) -> Says | None:
    """Whether a column's name says that 1, or yes, is an event or is censored."""
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z])|[0-9]", " ", _LEGEND.sub("", tidy(name)))
    words = _words(spaced)
    if _UNCENSORED_NAME.search(words):
        return Says.EVENT
    if _CENSORING_NAME.search(words):
        return Says.CENSORED
    alive, event = _ALIVE_NAME.search(words), _EVENT_NAME.search(_ALIVE_NAME.sub("", words))
    # "Dead or alive" names both sides, and "relapse-free survival" an endpoint.
    if (alive and event) or re.search(r"\bfree\b", words):
        return None
    return Says.CENSORED if alive else Says.EVENT if event else None

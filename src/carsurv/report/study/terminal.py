"""A study's rates as plain text, for the end of a run."""

from pathlib import Path

from carsurv.common.text import printable
from carsurv.document.text import terminal_text
from carsurv.report.study.rate_tables import comparison_table, rate_tables
from carsurv.report.study.results import Details, StudyResults, by_member
from carsurv.report.study.words import passed_over

_MOST_ROWS = 45


def rates_text(results: StudyResults, comparisons: StudyResults | None) -> str:
    """The table at the first level, or nothing if it is long."""
    if len(results.summary) / len(results.levels) / len(results.tests) > _MOST_ROWS:
        return ""
    level = results.levels[0]
    if comparisons:
        return terminal_text([comparison_table(results, comparisons, level)])
    return terminal_text(rate_tables(results, level))


def study_text(results: StudyResults, table_path: str, details: Details) -> str:
    """The table if it is short, and where the whole of it is."""
    failed = results.summary["failed"].any()
    where = f"{table_path} has the {'table and the failed replicates' if failed else 'table'}."
    others = passed_over(details.get("looks"))
    others += [f"{Path(table_path).with_name(f'{each}.md')} has the {each}." for each in details]
    if not (rates := rates_text(results, by_member(details))):
        return "\n  ".join([printable(results.file.title_of(results.name)), where, *others])
    if failed or by_member(details) or len(results.levels) > 1:
        others.insert(0, where)
    return "\n".join([rates, *others])

"""Help in which a command's flags stand in groups."""

from collections import defaultdict
from typing import Any

from typer.core import TyperCommand


class GroupedCommand(TyperCommand):
    """Typer groups flags only in its boxed help, which leaves too little width for their text."""

    def format_options(self, ctx: Any, formatter: Any) -> None:
        groups = defaultdict(list)
        first = next(filter(None, (getattr(each, "rich_help_panel", None) for each in self.params)))
        for parameter in self.get_params(ctx):
            if record := parameter.get_help_record(ctx):
                groups[getattr(parameter, "rich_help_panel", None) or first].append(record)
        for name, records in groups.items():
            with formatter.section(name):
                formatter.write_dl(records)

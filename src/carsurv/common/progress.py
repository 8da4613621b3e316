"""A progress bar that works in a terminal and in a notebook, with no widgets."""

from typing import Any

from tqdm import tqdm


def progress_bar(title: str, total: float, is_shown: bool) -> Any:
    form = "{desc}: {percentage:3.0f}%|{bar:30}| {elapsed}, {remaining} left"
    return tqdm(desc=title, total=total, disable=not is_shown, bar_format=form)

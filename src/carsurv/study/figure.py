"""How a study's figure is laid out. It changes no result."""

from typing import Annotated, Literal

from pydantic import Field

from carsurv.common.settings import Distinct, Label, Number, Settings, Whole, setting

_Inches = Annotated[Number, Field(ge=2, le=20)]
_Side = Literal["case", "design", "n", "theta", "test"]


class FigureSettings(Settings):
    """The size and the panels of the figure of rejection rates."""

    width: _Inches | None = setting(None, "In inches. By default 7.2.")
    height: _Inches | None = setting(None, "In inches. By default it follows from the panels.")
    panels: Annotated[Distinct[_Side], Field(max_length=4)] | None = setting(
        None, "The sides of the grid whose values get a panel each. The others share a panel."
    )
    columns: Annotated[Whole, Field(ge=1, le=8)] | None = setting(None, "The panels in a row.")
    cases: Distinct[str] | None = setting(None, "Draw only these.")
    designs: Distinct[str] | None = setting(None, "Draw only these.")
    tests: Distinct[str] | None = setting(None, "Draw only these.")
    xlabel: Label | None = None

import io

import pytest
from matplotlib.image import imsave


@pytest.fixture
def blank_pictures(monkeypatch):
    """A document's figures are laid out, but not rendered."""
    imsave(dot := io.BytesIO(), [[0]], format="png")
    monkeypatch.setattr("carsurv.report.trial.drawing.png_of", lambda figure: dot.getvalue())

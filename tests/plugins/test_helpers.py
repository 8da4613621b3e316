"""Plug-ins in different folders each get the modules that lie beside them."""

import sys

import pytest

from carsurv import InputError
from carsurv.plugins.loading import PLUGINS, load_plugins

pytestmark = pytest.mark.usefixtures("forgetting_plugins")
PLUGIN = """
import carsurv
{early}

@carsurv.statistic
def {name}(trial):
    {late}
    return SIGN
"""


@pytest.fixture(autouse=True)
def forgetting_helpers():
    yield
    for name in [name for name in sys.modules if name.startswith(("signs", "deeper"))]:
        del sys.modules[name]


def write(folder, name, files, early="", late=""):
    for file, text in (files | {f"{name}.py": PLUGIN.format(**locals())}).items():
        (folder / file).parent.mkdir(parents=True, exist_ok=True)
        (folder / file).write_text(text)
    return folder / f"{name}.py"


@pytest.mark.parametrize(
    ("module", "files"),
    [
        ("signs", {"signs.py": "SIGN = {}"}),
        ("signs", {"signs.py": "from deeper import SIGN", "deeper.py": "SIGN = {}"}),
        ("signs.one", {"signs/__init__.py": "", "signs/one.py": "SIGN = {}"}),
        ("signs.one", {"signs/one.py": "SIGN = {}"}),
    ],
)
def test_helpers_of_one_name(tmp_path, module, files):
    def plugin(folder, name, sign):
        own = {file: text.format(sign) for file, text in files.items()}
        return write(tmp_path / folder, name, own, early=f"from {module} import SIGN")

    sys.path.insert(0, str(tmp_path / "a"))  # As `python -m carsurv` has it, when run from there.
    load_plugins([plugin("a", "first", 1), plugin("b", "second", -1), plugin("a", "third", 1)])
    assert [PLUGINS[name].function(None) for name in ("first", "second", "third")] == [1, -1, 1]


def test_one_that_is_imported_late_is_refused_only_if_it_clashes(tmp_path):
    line = "from signs import SIGN"
    late = write(tmp_path / "a", "late", {"signs.py": "SIGN = 1"}, late=line)
    load_plugins([late, write(tmp_path / "b", "alone", {}, early="SIGN = 0")])
    assert PLUGINS["late"].function(None) == 1
    with pytest.raises(InputError, match=r"late\.py imports signs within a function.*rename"):
        load_plugins([write(tmp_path / "c", "clashing", {"signs.py": "SIGN = -1"}, early=line)])


def test_a_module_beside_a_plugin_hides_no_library(tmp_path):
    files, line = {"math.py": "pi = 3", "json.py": ""}, "import json; from math import pi as SIGN"
    library = sys.modules["json"]
    load_plugins([write(tmp_path / name, name, files, early=line) for name in ("one", "two")])
    assert PLUGINS["two"].function(None) > 3 and sys.modules["json"] is library

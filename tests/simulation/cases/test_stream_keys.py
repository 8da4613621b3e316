from typing import Literal

from carsurv import Urn
from carsurv.simulation.cases.expressions import parse, tree_key


def test_the_key_of_a_tree():
    assert tree_key(parse("-categorical([p, 1])").tree) == (
        "Call(function='USub', arguments=(Sample(distribution='categorical', arguments="
        "(('probabilities', (Name(name='p'), Constant(value=1.0))),), position=0),))"
    )


def test_a_new_setting_counts_only_away_from_its_default():
    class Later(Urn):
        stream_settings = ()
        refill: int = 0

    released = [("allocation", 0.5), ("method", "urn"), ("omega", 1.0), ("s", 1.0)]
    assert Urn().stream_key() == Later().stream_key() == Later(refill=0).stream_key() == released
    assert Later(refill=2).stream_key() == sorted([*released, ("refill", 2)])


def test_a_design_with_no_list_is_keyed_by_all_its_settings():
    class Own(Urn):
        method: Literal["own"] = "own"
        refill: int = 0

    assert Own().stream_key() == sorted(Own().settings().items())

"""What each release pickled of its public classes still opens. See make_options.py."""

import functools
import pickle

import pytest
from pandas.testing import assert_frame_equal

import jc_jax as jc
from tests.release.make_options import EXAMPLES, STORED

PICKLES = {
    release: pickle.loads((STORED / f"{release}-options.pickle").read_bytes())
    for release in EXAMPLES
}


@functools.cache
def built_today(release):
    return EXAMPLES[release]()


@pytest.mark.parametrize(
    ("release", "name"), [(release, name) for release in PICKLES for name in PICKLES[release]]
)
def test_a_pickled_option_equals_the_one_that_its_arguments_build(release, name):
    opened, built = pickle.loads(PICKLES[release][name]), built_today(release)[name]
    assert type(opened) is type(built) is getattr(jc, name.split()[0])
    assert repr(opened) == repr(built)
    if isinstance(built, jc.Accuracy):
        for table in ("scores", "calibration", "risks"):
            assert_frame_equal(getattr(opened, table), getattr(built, table))
        assert opened.notes == built.notes
    elif isinstance(built, Exception):
        assert opened.args == built.args
    else:
        assert (opened, hash(opened)) == (built, hash(built))

"""A large study stores its basis of time without repeats, and its other arrays once."""

from dataclasses import replace
from unittest import mock

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jc_jax as jc
from jc_jax.data.prepare.pipeline import prepare
from jc_jax.design import Design
from jc_jax.design.hazard import packed
from jc_jax.design.hazard.timeline import observe, observe_from
from jc_jax.design.identifiability import rank
from jc_jax.design.scaling import Scaling
from jc_jax.likelihood.study.groups import Arrangement
from jc_jax.runtime.kernel import in_blocks
from jc_jax.runtime.settings import jax_settings

COLUMNS = {"id": "id", "time": "day / 365.25", "event_time": "futime / 365.25"}
MODEL = jc.JointModel("log(bili)", **COLUMNS, event="status == 2", covariates="age")
CHANGES = {
    "plain": {},
    "causes": {"event": {"transplant": "status == 1", "death": "status == 2"}},
    "strata with other knots": {"strata": "sex"},
    "entry and changes": {"entry": "futime / 3652.5", "time_varying": "edema"},
    "weibull": {"baseline": "weibull"},
}


def laid_out(model, visits):
    study = prepare(model, visits)
    return Design.build(model, study.coding, Scaling.of(study.histories)), study


@pytest.mark.parametrize("change", CHANGES.values(), ids=CHANGES)
def test_a_packed_basis_has_the_numbers_of_the_plain_one(change):
    design, study = laid_out(replace(MODEL, **change), jc.datasets.pbc())
    plain = observe_from(design, study, study.entry)[0].basis
    with mock.patch.object(packed, "_BLOCKS_AT_ONCE", 2):
        basis = observe_from(design, study, study.entry, packed=True)[0].basis
    for who in (slice(None), slice(60, 130), slice(311, 900), np.array([311, 0, 64, 64, 63])):
        assert_allclose(basis[..., who], plain[..., who], atol=1e-12, strict=True)
    with jax_settings():
        second_block = jax.tree.map(lambda table: jax.numpy.asarray(table[1]), basis.tables)
        assert_allclose(second_block.unpacked(), plain[..., 64:128], atol=1e-12)


def test_a_large_study_keeps_one_copy_of_its_arrays():
    design, study = laid_out(MODEL, jc.datasets.pbc())
    study = study.take(np.arange(312).repeat(14))
    observed = observe(design, study)
    (group,), blocked = observed.groups, Arrangement.of(design, observed).paged[0].blocked
    given, viewed = (
        jax.tree.leaves((part.cohort.summaries, part.outcomes)) for part in (group, blocked)
    )
    for array, view in zip(given, viewed, strict=True):
        blocks = in_blocks(array, 2**13, 64, lead=0)
        assert_array_equal(view[0:64], blocks[:64])
        assert_array_equal(view[64:128], blocks[64:])
        assert np.shares_memory(array, view[0:64])
    assert blocked.cohort.basis.values[:69].nbytes < group.cohort.basis[..., :].nbytes / 4


def test_a_level_that_one_subject_has_is_identified_whichever_part_they_are_in():
    visits = jc.datasets.pbc().assign(rare=lambda table: table.id == 7)
    with pytest.warns(jc.DataWarning):
        design, study = laid_out(replace(MODEL, covariates="rare"), visits)
    with mock.patch.object(rank, "_SUBJECTS_AT_ONCE", 20):
        rank.check_identifiable(design, study, observe(design, study))
        others = study.take(np.flatnonzero(study.histories.ids != 7))
        with pytest.raises(jc.DataError, match="rare"):
            rank.check_identifiable(design, others, observe(design, others))

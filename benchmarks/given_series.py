"""Steps 3 to 5 of calibration on series that other software drew, so that the two compare."""

import jax.numpy as jnp
import numpy as np

from jc_jax.methods.calibration import program
from jc_jax.methods.calibration.outcome import Imputed
from jc_jax.methods.calibration.series import GridSchedule, ReducedSeries


def reduce_series(schedule: GridSchedule, series: np.ndarray) -> ReducedSeries:
    """Reduce standardised series [samples, markers, times, subjects] to what step 2 gives."""
    projection = schedule.q.mT @ series
    leftover = ((series - schedule.q @ projection) ** 2).sum(axis=(2, 3))
    return ReducedSeries(projection.reshape(len(series), len(schedule.root), -1), leftover)


def analyse_everyone(
    drawn: ReducedSeries, inputs: program.ProgramInputs, plan: program.ProgramPlan
) -> Imputed:
    """Run steps 3 to 5 for the data as they are, on one sample whose subjects are padded."""
    counts = (jnp.arange(inputs.columns.shape[1]) < inputs.subjects).astype(int)
    return program.analyse(drawn, program.Resample.of(counts, inputs), inputs, plan)

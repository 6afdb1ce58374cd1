"""Plots. Each draws on the `ax` that it is given, or on a new one, and returns it.

Series differ in shape or dashes as well as in colour, so they can be told apart in grey.
matplotlib is imported when the first plot is drawn.
"""

from jc_jax.plots.estimates import correlations as correlations
from jc_jax.plots.estimates import distribution as distribution
from jc_jax.plots.event_checks import cox_snell as cox_snell
from jc_jax.plots.event_checks import expected_events as expected_events
from jc_jax.plots.event_checks import martingale as martingale
from jc_jax.plots.forest_plot import forest as forest
from jc_jax.plots.form_checks import hazard_form as hazard_form
from jc_jax.plots.hazard_ratios import hazard_ratio as hazard_ratio
from jc_jax.plots.hazards import association as association
from jc_jax.plots.hazards import baseline as baseline
from jc_jax.plots.marker_checks import random_effects_qq as random_effects_qq
from jc_jax.plots.marker_checks import residuals as residuals
from jc_jax.plots.markers import mean_paths as mean_paths
from jc_jax.plots.markers import trajectories as trajectories
from jc_jax.plots.patients import patient as patient
from jc_jax.plots.penalty import penalty_choice as penalty_choice
from jc_jax.plots.penalty import penalty_path as penalty_path
from jc_jax.plots.replicates import simulated as simulated
from jc_jax.plots.risks import patient_risks as patient_risks
from jc_jax.plots.risks import population_risk as population_risk
from jc_jax.plots.scores import accuracy as accuracy
from jc_jax.plots.scores import calibration as calibration

"""The links between a linear predictor η and an interval's hazard h. A new one is a file here."""

from jc_jax.links import cloglog, logit, probit
from jc_jax.links.base import Link

LINKS: dict[str, Link] = {
    "probit": probit.Probit(),
    "logit": logit.Logit(),
    "cloglog": cloglog.CLogLog(),
}

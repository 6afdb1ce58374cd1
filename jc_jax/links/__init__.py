"""The links g between a linear predictor η and the hazard h of an interval: g(h) = η.

A new link is a subclass of `Link` in a file of this folder, and one line of `LINKS`.
"""

from pkgutil import resolve_name

from jc_jax.links.base import Link

LINKS: dict[str, Link] = {
    "probit": resolve_name("jc_jax.links.probit:Probit")(),
    "logit": resolve_name("jc_jax.links.logit:Logit")(),
    "cloglog": resolve_name("jc_jax.links.cloglog:CLogLog")(),
}
"""Each link, by the name that `JointModel` takes."""

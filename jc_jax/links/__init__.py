"""The links between a linear predictor η and an interval's hazard h. A new one is a file here."""

from importlib import import_module

from jc_jax.links.base import Link


def _link(path: str) -> Link:
    module, _, name = path.partition(".")
    return getattr(import_module(f"{__name__}.{module}"), name)()


LINKS: dict[str, Link] = {
    "probit": _link("probit.Probit"),
    "logit": _link("logit.Logit"),
    "cloglog": _link("cloglog.CLogLog"),
}

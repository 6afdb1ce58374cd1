"""The functions of a curved effect, as the user reads them and on the standard scale.

The effect of a value x is Σⱼ βⱼ fⱼ(x), where f₀ is x itself. A quadratic adds x². A broken line
adds (x − κ)₊ for each knot κ. A spline adds the truncated cubes of `NaturalSpline`, which are
straight beyond the outer knots. The measured scale has the inverse link as its only function.

Those functions are close to collinear. So each is replaced by gⱼ, which is fⱼ less its regression
on the earlier ones, and the standard function is gⱼ less its mean, over its SD. The regression is
over the values of the fitted study, as its quantiles show them.
"""

import numpy as np
from jaxtyping import Float
from numpy.typing import ArrayLike

from jc_jax.data.study import CurveCoding
from jc_jax.model.trend import NaturalSpline
from jc_jax.terms.nonlinear import ATOMS

MEASURED = ": measured scale"
"""What follows the name of a marker, in the term of its probability or its mean."""
_THRESHOLD_GAP = 2.0
"""The standard scale takes an ordinal marker's thresholds to be this far apart. The likelihood
has the fitted ones in their place."""
_ACROSS = 41
"""So many even steps over the whole range together count as one more quantile. They keep a function
from vanishing if its knot lies beyond the last quantile."""


class FittedShape:
    """The functions of one shape, each as its weights on 1, x − c, and an atom at each knot.

    Parameters
    ----------
    inverse_link, scores
        For the measured scale. With levels, that is the lowest score plus each step to the next
        score times inverse_link(x − κ), where κ is the threshold between the two.

    Attributes
    ----------
    atom : str
        The function in `ATOMS` that is taken of x − κ, for each knot κ.
    knots : array
        The centre c, and then the knots of the atoms.
    names : list of str
        What each function adds to the name of its term.
    user, standard : arrays [functions, 2 + atoms]
        The weights of the user's functions f, and of the standard ones.
    mixing : array [functions, functions]
        The lower triangular matrix that turns the f into the g.
    means, sds : arrays [functions]
        The mean and the SD of each g.
    """

    def __init__(
        self,
        curve: CurveCoding,
        inverse_link: str = "",
        scores: ArrayLike = (0.0, 1.0),
    ) -> None:
        self.curve, centre = curve, curve.median
        self.has_line = curve.kind != "measured"
        knots, self.names = list(curve.knots), [""]
        further = np.zeros((0, 2))
        if curve.kind == "quadratic":
            self.atom, knots, self.names = "square", [centre], ["", ": square"]
            further = np.array([[centre**2, 2 * centre, 1.0]])
        elif curve.kind == "spline":
            self.atom, further = "cube", _spline_weights(knots)
            self.names += [f": knot {knot:.8g}" for knot in knots[:-2]]
        elif self.has_line:
            self.atom, further = "hinge", np.eye(len(knots), 2 + len(knots), 2)
            self.names += [f": knot {knot:.8g}" for knot in knots]
        else:
            steps, self.atom, self.names = np.diff(scores), inverse_link, [MEASURED]
            knots = (_THRESHOLD_GAP * np.arange(len(steps))).tolist()
            further = np.r_[np.min(scores), 0.0, steps][None]
        self.knots = np.array([centre, *knots])
        line = np.r_[centre, 1.0, np.zeros(len(knots))]
        self.user = np.vstack([line, further]) if self.has_line else further
        self._standardise()

    def _standardise(self) -> None:
        """Take Gram and Schmidt's steps, by the QR decomposition of the centred functions."""
        curve = self.curve
        points = np.r_[curve.quantiles, np.linspace(*curve.ends, _ACROSS)]
        weights = np.r_[np.ones(len(curve.quantiles)), np.full(_ACROSS, 1 / _ACROSS)]
        weights /= weights.sum()
        values = self.values(points, self.user)
        means = values @ weights
        triangle = np.linalg.qr(((values - means[:, None]) * np.sqrt(weights)).T, mode="r")
        self.sds = np.abs(np.diag(triangle)).clip(1e-300)
        self.mixing = np.tril(np.linalg.inv(triangle / np.diag(triangle)[:, None]).T)
        self.means = self.mixing @ means
        self.standard = self.mixing @ self.user
        self.standard[:, 0] -= self.means
        self.standard /= self.sds[:, None]

    def values(
        self, x: Float[np.ndarray, "..."], weights: Float[np.ndarray, "functions atoms"]
    ) -> Float[np.ndarray, "functions ..."]:
        """Evaluate the functions that have some `weights`, such as `user` or `standard`."""
        centre, *knots = self.knots
        atoms = [np.ones_like(x), x - centre, *(ATOMS[self.atom](x - knot) for knot in knots)]
        return np.tensordot(weights, atoms, 1)


def _spline_weights(knots: list[float]) -> Float[np.ndarray, "functions atoms"]:
    """The weights of a natural spline's curved functions, whose `knots` include the outer two."""
    functions = NaturalSpline(knots[1:-1]).pieces(knots[0], knots[-1])[2:]
    weights = np.zeros((len(functions), 2 + len(knots)))
    for row, pieces in zip(weights, functions, strict=True):
        for weight, knot, _ in pieces:
            row[2:] += weight * np.equal(knots, knot or 0.0)
    return weights

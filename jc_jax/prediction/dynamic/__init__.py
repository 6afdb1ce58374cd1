"""Dynamic prediction: from a patient's visits to their risk, with limits.

A patient is event-free at the landmark s, and has been measured up to it. Let x be their normal
measurements, y any others, γ their random effects and Θ all the parameters, of the hazard and of
the markers alike. Their chance of staying event-free to a later time t is

    π(t | s; Θ) = E[ S(t | γ) p(y | γ) | x ] / E[ S(s | γ) p(y | γ) | x ],

where S(t | γ) is the survival of someone with the effects γ. It runs from their entry or, if there
is none or truncation is marginal, from the start of follow-up. The factor S(s | γ) is there because
to have survived is itself evidence about γ. The risk of one of several causes c has
∫ h_c(v | γ) S(v | γ) dv over (s, t] in the place of S(t | γ), for the cause's hazard h_c.

The estimate is π at the fitted Θ. Its limits are percentiles of π over draws of Θ, which
`Record.draws` gives. They are the fit's bootstrap replicates if it has any, and otherwise draws
from its posterior or its normal approximation. With clusters they are given the tails of a t. For a
plain normal approximation, the delta method gives nearly the same limits from one gradient. Either
way they show the error of the fit. What is unknown of the patient is already averaged into π.

`Fit.predict` goes through these files, in this order:

1. `landmark` reads the patient's tables, and drops all that was recorded after s.
2. `survival` chooses the times t. In the end it also lays out the table that is returned.
3. `forecast` asks for π at the estimate, checks it, and chooses how to find its limits.
4. `curves` chooses the rows at which the hazard is read, on a grid or in continuous time. They form
   an `outlook`, and `time_rule` checks that they are enough.
5. `predictor` conditions on x in closed form. The hazard's linear predictor in each row is then
   c·(1, z), for known coefficients c and a standard normal z of few dimensions.
6. `integral` takes the two means over z by quadrature, with a rule that `rules` chooses.
7. `gradient` differentiates them in c, and `delta` makes limits of that, for the fits that
   `limits` names. Otherwise steps 5 and 6 are repeated under each draw.

Besides, `patients` warns of data unlike the fitted data, and `batches` bounds the memory. `effects`
uses steps 5 and 6 for the mean and the covariance of γ itself, which give the predicted paths.
"""

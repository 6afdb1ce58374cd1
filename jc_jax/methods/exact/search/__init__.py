"""The search for the maximum of the joint likelihood. Start reading at `rounds`.

before the search    `guess`, `factor_start` and `pilot` find a start; `tolerances` sets the aims
one round            `preconditioner` scales the parameters, `optimiser` maximises the `objective`,
                     and `rule_check` compares the quadrature with a finer one; `ledger` counts
no ordinary maximum  `saddle`, `spikes`, `trail` and `truncation` each recognise one way in which
                     a search goes wrong, and `verdict` judges where it ended
"""

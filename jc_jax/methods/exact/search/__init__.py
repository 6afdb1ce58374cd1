"""The search for the maximum of the joint likelihood. Start reading at `rounds`.

before the search    `guess`, `factor_start` and `pilot` find a start; `tolerances` sets the aims
a large study        `sampling` draws the samples that give its start and its Hessian
one round            `preconditioner` scales the parameters, `optimiser` maximises the `objective`,
                     and `rule_check` compares the quadrature with a finer one; `ledger` counts
the end              `last_steps` go from the maximum of a rough rule to that of a fine one
no ordinary maximum  `saddle`, `spikes`, `trail` and `truncation` each recognise one way in which
                     a search goes wrong, and `verdict` judges where it ended
"""

"""Projection: run models forward under catch rules, and score the risks.

The method is management strategy evaluation by Monte Carlo (Punt et al. 2016, Fish and Fisheries
17: 303–334). Each fished trial has an unfished twin with the same random numbers, so the two
differ by the fishing alone. A *risk* is the share of trials in which some event occurs, such as a
population ending under 75% of its twin.

A catch passes through these modules on its way to a table of risks:

    sources, projecting   the user's `Request`, and the model's `Study`
    parameter_sets        a fit, the members of a reference set, or draws
    starts                each parameter set at the end of its past: a `Start`
    scenarios             each `Strategy` at each level: a `Scenario`
    strategies            a strategy file, as `Plan`s that divide a total among areas and seasons
    trial_runs, batches   blocks of trials, shared among workers
    simulator, trial      one trial: the model's `Future` and the rule take turns, giving a `Path`
    scoring, tally        each path against its twin, summed in a `Tally`
    risk_tables, advice   the tables, and the largest catch that meets a stated risk
"""

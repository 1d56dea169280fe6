"""Projection: run models forward under catch rules, and score the risks.

The method is management strategy evaluation by Monte Carlo (Punt et al. 2016, Fish and Fisheries
17: 303–334). Each fished trial has an unfished twin with the same random numbers, so the two
differ by the fishing alone. A *risk* is the share of trials in which some event occurs, such as a
population ending under 75% of its twin.

From the options to a table of risks, the work passes through these modules:

    requests              the user's options, as a `Request`
    sources               what is projected, and its `Study`
    parameter_sets        a fit, draws, or a reference set (weighted fits under other assumptions)
    settings              what the user sets, with any `future_changes` to the parameters
    starts, last_states   each parameter set at the end of its past: a `Start`
    scenarios             each `Strategy` at each level: a `Scenario`
    strategies            a strategy file, as `Plan`s
    management            how a plan divides a total among areas and seasons, within caps
    ensembles             one case's starts with its scenarios: an `Ensemble`
    trial_runs, batches   blocks of trials, shared among workers
    simulator, trial      one trial: the model's `Future` and the rule take turns, giving a `Path`
    places                the populations and totals that are scored
    scoring, tally        each path against its twin, summed in a `Tally`
    risk_tables           the tables
    advice                the search for the `largest_catch` that meets a stated risk
    member_advice         the same for each member of a reference set
    decision_rule         CCAMLR's two-part rule, against the `unexploited` stock
    trajectories          each trial's own, on request
    conclusions           the advice as tables, with the `evidence` on the stock that limits it
    unfished, robustness  warnings on the unfished future, and on changes to it

`projecting` runs them in that order.
"""

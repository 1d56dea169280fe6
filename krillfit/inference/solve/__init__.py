"""Local minimisation of −lnL within bounds and margins, and the curvature at the minimum.

Every method here reads the same local model from a `Point`: over a step d, −lnL changes by

    |R·d + r|²/2 − |r|²/2,

where r is the point's `scores` and R its `root`. For normal errors, r is the standardised residuals
and R their Jacobian, so this is the Gauss–Newton model. The gradient is Rᵀr.

    downhill            `descend`, which every search calls
    quasi_newton        the first few steps from a far start, by L-BFGS-B
    descent, proposal   the trust-region method, and its step
    feasible_set        the bounds and margins, and how the length of a step is measured
    bounded_step        constrained linear least squares; `masked_step` is its compiled form
    secant, kinks       two corrections to the local model
    penalty             holds a quantity near a value, for profiles
    backends            runs one source either in NumPy, or as `compiled_descent`'s loop
    curvature           the Hessian at the end: convergence, standard errors and ridges
"""

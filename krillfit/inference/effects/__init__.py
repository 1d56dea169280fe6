"""Random effects, which are integrated out of the likelihood by Laplace's approximation.

Throughout, x holds the parameters and u the effects, f(x, u) is the joint −ln density of the data
and u, û is the u at which f is least (the *mode*), and H is ∂²f/∂u² there.

    marginal          the equations, and what they need of f
    laplace           −lnL(x) and its gradient, as a component of the `Objective`
    inner, newton     the mode, by Newton's method; `nearby` finds it from gradients alone
    compiled, taped   the two routes to the derivatives of f
    colouring         the pattern of H, from a few products with it
    ordering, factor  the sparse Cholesky factor L of H
    drawing           draws of u
    one_step          one-step-ahead residuals
    accuracy          the error of the approximation
"""

"""Profile likelihood: limits, curves, bands and joint regions.

The profile of a quantity q is P(v) = min{−lnL(x) : q(x) = v}, over the feasible x. Its limits are
where P has risen above the best fit by the cut-off, χ²₁(level)/2. They are also the least and the
greatest q in the *confidence region*, which is all x with −lnL under that height. The searches work
with z = √(2·ΔlnL), which is linear in q where the likelihood is normal.

    region          keeps the furthest point known in each direction, and directs the searches
    newton_limits   the fast path, for parameters of a smooth likelihood
    one_side        the general path, for any quantity, by a quadratic penalty
    bands           the limits of a population through the years
    curves          points along a profile whose limits are known
    pair            the outline of the joint region of two quantities
"""

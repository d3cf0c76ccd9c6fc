"""The cross-validated mixture of maps. It fits, and `selection` decides. docs/methods.md has the equations.

    e_step(sample, estimate) -> Fit    one pass over the particles, which changes nothing
    m_step(fit) -> Estimate            new parameters, as a proposal
    refine(fit) -> Fit                 the proposals that raise the cross-validated likelihood

A residual may also be explained by `nuisances`, `outliers`, `neighbours`, or wrong `poses`.
"""

"""All that ftdrl knows of each cvxpy atom, one family a file. An atom that no file reads is refused.

A family's rules turn cvxpy's atoms into trees. Linear atoms become matrices. Every other atom becomes a call of a
convex `Atom`, negated where cvxpy's is concave, with its axes already resolved.
"""

# Importing a family registers its rules.
from ftdrl.atoms import (  # noqa: F401
    eigenvalues,
    exponentials,
    inverses,
    kinks,
    linear,
    logarithms,
    means,
    norms,
    ordered,
    powers,
    programs,
    quadratics,
    rearranging,
    singular_values,
)

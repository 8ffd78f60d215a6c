"""Test equations, ready for ``solve``.

Every function takes the size first and returns an equation. ``dense=True`` gives the right-hand
side as an array, not a ``LowRank``; it leaves sparse coefficients sparse. Random data comes from
``seed`` alone. ρ stands for the spectral radius of L⁻¹Π, where L is the Sylvester operator and
Π the sum of the N terms.

Example numbers are those of Chen, Zhang, Teng and Du, *Efficient Solution of Generalized
Sylvester Equations via Preconditioned Alternating Anderson Acceleration*.
"""

from ._control import bilinear_heat, convection_diffusion, damped_chain, heat_3d, rc_ladder
from ._elliptic import helmholtz, reaction_diffusion, stochastic_galerkin
from ._multiterm import (
    convection,
    mixed_derivatives,
    optimal_control,
    space_time,
    variable_diffusion,
    vortex,
)
from ._synthetic import heat_toeplitz, low_rank_coupling, mimo, random_symmetric

__all__ = [
    "bilinear_heat",
    "convection",
    "convection_diffusion",
    "damped_chain",
    "heat_3d",
    "heat_toeplitz",
    "helmholtz",
    "low_rank_coupling",
    "mimo",
    "mixed_derivatives",
    "optimal_control",
    "random_symmetric",
    "rc_ladder",
    "reaction_diffusion",
    "space_time",
    "stochastic_galerkin",
    "variable_diffusion",
    "vortex",
]

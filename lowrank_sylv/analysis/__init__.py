"""The spectral radius, and the reasons for a failure."""

from .radius import spectral_radius

__all__ = ["spectral_radius"]

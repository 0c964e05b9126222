"""The steady Fokker–Planck equation on the rotation group, solved in Wigner's functions."""

from hpcsim.spectral.solver import Solution, estimated_cost, solve_case

__all__ = ["Solution", "estimated_cost", "solve_case"]

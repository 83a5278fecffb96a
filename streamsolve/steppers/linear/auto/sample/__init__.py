"""Solving rows that are held in memory: whiten, start, search, repair, diagnose.

The answer is an MM-estimate with Mallows weights m: the minimum of Σ mᵢ ρ(rᵢ / sᵢ), for Tukey's
bisquare and the noise model's levels s, that lies nearest to an S-estimate. See Maronna, Martin and
Yohai, "Robust statistics: theory and methods".
"""

"""A saved `Online` solver.

n, method, method_settings, half_life, seed   its arguments
rows      how many it was given
complex   whether A is, and whether b is
tracker   the method's state
"""

from streamsolve.saving.container import StoredFormat

ONLINE_SOLVER = StoredFormat("saved online solver")

"""The global search: a portfolio of four ways to choose where the next unconfirmed descent begins.

They are random restarts, basin hopping (Wales and Doye, 1997), the STEP search along the axes (Langerman et al., 1994)
and CMA-ES with a growing population (Auger and Hansen, 2005). `proposals` and `ledger` serve both drivers.
"""

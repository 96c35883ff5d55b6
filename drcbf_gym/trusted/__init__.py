"""The code in which a fault can falsify a guarantee.

It imports nothing from the rest of the library. Solvers and planners are handed to it, and it
checks whatever they return.
"""

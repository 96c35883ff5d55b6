"""A barrier's levels and constraints, the check of an action, and branch and bound."""

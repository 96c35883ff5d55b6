"""The verifier of a backup plan, and the rule that accepts a plan and follows it."""

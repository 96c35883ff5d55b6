"""Safety-Gymnasium's SafetyPointGoal tasks behind a filter. See docs/safety-gymnasium.md."""

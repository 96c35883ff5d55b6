"""Safety-Gymnasium's SafetyPointGoal1-v0 behind a filter. docs/safety-gymnasium.md explains it."""

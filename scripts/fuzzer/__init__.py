"""The soundness fuzzer: random models, and checks of their filters against plain simulations."""

"""What a filter falls back on where its QP could be cornered."""

__all__: list[str] = []

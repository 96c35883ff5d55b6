"""Published methods to compare ours with."""

__all__: list[str] = []

"""What the library warns of."""


class SafetyWarning(UserWarning):
    """A step is not guaranteed, or an assumption behind a proof has failed."""

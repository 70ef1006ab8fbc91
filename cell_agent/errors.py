"""The errors that a user can mend."""


class PackwatchError(Exception):
    """Base of every error whose message is meant for the user: it names the cause, the place and the cure."""


class CellModelError(PackwatchError):
    """A cell file is invalid, or test data cannot give a model."""


class StateError(PackwatchError):
    """Saved state does not fit, or is damaged."""


class NewerStateError(StateError):
    """Saved state comes from a newer release, so it must be neither used nor overwritten."""

"""The errors and the warning that ftdrl raises on purpose."""


class FtdrlError(Exception):
    """Base of every deliberate error. The message names the cause and, where there is one, the fix."""


class InvalidLoss(FtdrlError):
    """Feedback that cannot be used. The learner is as it was before the call."""


class CertificationError(FtdrlError):
    """A strict learner could not prove its tolerance. The learner is as it was before the call."""


class FtdrlWarning(UserWarning):
    """A missed tolerance, an infinite loss, or input that is probably not what was meant."""


NOT_FINITE = "its data holds NaN or infinity; clean or drop that value"

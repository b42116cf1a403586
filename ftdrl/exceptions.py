"""The errors and the warning that ftdrl raises on purpose."""


class FtdrlError(Exception):
    """Base of every deliberate error. The message names the cause and, where there is one, the fix.

    >>> ftdrl.Euclidean(cp.Variable(2), radius=-1)
    Traceback (most recent call last):
    ftdrl.exceptions.FtdrlError: radius must be a finite number > 0, not -1.
    """


class InvalidLoss(FtdrlError):
    """Feedback that cannot be used. The learner is as it was before the call.

    >>> x = cp.Variable(2)
    >>> ftdrl.FTDRL(ftdrl.Euclidean(x, radius=1)).update([x])  # doctest: +ELLIPSIS
    Traceback (most recent call last):
    ftdrl.exceptions.InvalidLoss: Round 1: feedback 1 cannot be used: ...
    """


class CertificationError(FtdrlError):
    """A strict learner could not prove its tolerance. The learner is as it was before the call.

    >>> x = cp.Variable(2)
    >>> learner = ftdrl.FTDRL(ftdrl.Euclidean(x), eta=1, rho=1e-30, strict=True)
    >>> learner.update([cp.exp(x[0])])  # doctest: +ELLIPSIS
    Traceback (most recent call last):
    ftdrl.exceptions.CertificationError: Round 1: the certified gap is ...
    """


class FtdrlWarning(UserWarning):
    """A missed tolerance, an infinite loss, or input that is probably not what was meant.

    >>> import warnings
    >>> x = cp.Variable(2)
    >>> with warnings.catch_warnings(action="ignore", category=ftdrl.FtdrlWarning):
    ...     step = ftdrl.FTDRL(ftdrl.Euclidean(x), eta=1, rho=1e-30).update([cp.exp(x[0])])
    >>> step.certified
    False
    """


NOT_FINITE = "its data holds NaN or infinity; clean or drop that value"

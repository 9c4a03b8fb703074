"""Adapters to other libraries. Importing this package needs the extra ``skfolio``."""

from strucvol.integrations._skfolio import ConditionalCovariance

__all__ = ["ConditionalCovariance"]

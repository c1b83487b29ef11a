"""Curves from individual responses that are dependent within a school, a village or a patient.

The public names are listed in ``__init__.pyi``. Each is imported when it is first used.
"""

from pooled_bayes._lazy import attach_topic

__getattr__, __dir__, __all__ = attach_topic(__name__, __file__)

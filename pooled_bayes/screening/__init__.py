"""Group testing: prevalence, the assay's accuracy and the best pool size, from yes/no results.

The public names are listed in ``__init__.pyi``. Each is imported when it is first used.
"""

from pooled_bayes._lazy import attach_topic

__getattr__, __dir__, __all__ = attach_topic(__name__, __file__)

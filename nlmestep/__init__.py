"""A NONMEM-like estimator: InitStep, EstStep and CovStep for any supplied model.

The names in `__all__` and the module `plots` are the public interface. Every other submodule is private.
"""

import lazy_loader

__version__ = "0.2.0"

# The names of `__init__.pyi` are imported on first use, so the command line starts without NumPy or pandas.
__getattr__, _, __all__ = lazy_loader.attach_stub(__name__, __file__)
__all__.remove("plots")  # or `import *` would load matplotlib
__dir__ = __all__.copy

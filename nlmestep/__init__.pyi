# The public names. Editors and type checkers read this file, and `__init__.py` imports from it on first use.

from . import plots as plots
from .analyses.bootstrap.nonparametric import Bootstrap as Bootstrap
from .analyses.bootstrap.nonparametric import bootstrap as bootstrap
from .analyses.compare.comparison import Comparison as Comparison
from .analyses.compare.comparison import compare as compare
from .analyses.compare.comparison import likelihood_ratio_test as likelihood_ratio_test
from .analyses.hypotheses.delta_method import Delta as Delta
from .analyses.hypotheses.delta_method import delta_method as delta_method
from .analyses.hypotheses.hypothesis_test import HypothesisTest as HypothesisTest
from .analyses.hypotheses.hypothesis_test import hypothesis_test as hypothesis_test
from .analyses.profile.profile_likelihood import Profile as Profile
from .analyses.profile.profile_likelihood import profile as profile
from .analyses.sir.importance_resampling import SIR as SIR
from .analyses.sir.importance_resampling import sir as sir
from .analyses.vpc.predictive_check import VPC as VPC
from .analyses.vpc.predictive_check import vpc as vpc
from .base.errors import Diagnostic as Diagnostic
from .base.errors import InputError as InputError
from .covariance.result import Covariance as Covariance
from .covariance.step import CovStep as CovStep
from .models.least_squares import LeastSquares as LeastSquares
from .models.likelihood import Likelihood as Likelihood
from .models.ram import RAM as RAM
from .steps.est import EstStep as EstStep
from .steps.init import InitStep as InitStep
from .steps.posthoc import PostHocEta as PostHocEta
from .steps.results import Fit as Fit
from .steps.results import Problem as Problem
from .steps.simulate import simulate as simulate
from .steps.tab import TabStep as TabStep
from .store.stored_fit import load_fit as load_fit
from .tracing import MixedModel as MixedModel

__version__: str

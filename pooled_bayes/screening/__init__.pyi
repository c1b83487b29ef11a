import pooled_bayes.compat.screening.fitting

from .data import PoolTests as PoolTests
from .designs import cheapest_size as cheapest_size
from .designs import compare_designs as compare_designs
from .designs import optimal_design as optimal_design
from .designs import pool_only_design as pool_only_design
from .estimation import estimate as estimate
from .goodness import goodness_of_fit as goodness_of_fit
from .joint import regions as regions
from .reading import read_tests as read_tests
from .reporting import report as report
from .simulation import simulate as simulate
from .sites import plan_sites as plan_sites

fit = pooled_bayes.compat.screening.fitting.fit

import pooled_bayes.compat.clustered.fitting

from .bandwidth import rule_of_thumb as rule_of_thumb
from .bandwidth import select_bandwidth as select_bandwidth
from .data import ClusteredData as ClusteredData
from .data import read_clusters as read_clusters
from .histosplines import histospline as histospline
from .kernel_density import density as density
from .plots import plot_curve as plot_curve
from .regression import smooth as smooth

fit = pooled_bayes.compat.clustered.fitting.fit

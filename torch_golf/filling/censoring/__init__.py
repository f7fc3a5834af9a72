"""The last stage of a fill, for columns that often sit on a bound: rain, small counts, and on/off switches.

A Gaussian fit takes each zero at its word, so its draws have too few zeros, in spells that are too short.
Here each zero says only that a hidden process lies below a limit. That process knows its own column alone,
so its prediction is combined with the fill's, which knows the cycles and the other columns, by a censored
regression on the hidden cells (Messner, Mayr and Zeileis, 2016).
"""

from .learning import CensoringLearner
from .stage import Censoring

__all__ = ["Censoring", "CensoringLearner"]

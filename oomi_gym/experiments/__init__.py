"""Fair comparisons of planners and learners, which can be stopped and resumed."""

from oomi_gym.experiments.comparison import compare
from oomi_gym.experiments.protocol import Contender, Task
from oomi_gym.experiments.results import Results

__all__ = ["Contender", "Results", "Task", "compare"]

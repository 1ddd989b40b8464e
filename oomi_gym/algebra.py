"""Models: rewards with discounted outcomes."""

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray


class Model:
    def __init__(
        self,
        reward: NDArray[np.float64],
        transition: sp.csr_array,
        ending: sp.csr_array | None = None,
    ) -> None:
        self.reward, self.onward = reward, transition
        self.ending = sp.csr_array(transition.shape) if ending is None else ending

    @property
    def transition(self) -> sp.csr_array:
        return self.onward + self.ending

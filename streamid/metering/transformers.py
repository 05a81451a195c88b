"""The accuracy classes of instrument transformers."""

import numpy as np

USUAL_CLASS = 0.5
IDEAL_CLASS = 0.01
"""The best transformers made are of class 0.05. Data better than this class have passed through none."""
LOOSE_CLASS = 5.0
"""The class that is given to a channel whose scale is known only roughly."""
SIGMA_OF_CLASS = np.array([[0.01, 0.012], [0.01, 0.018]]) / np.sqrt(3)
"""[voltage or current, ratio or phase] The standard deviation for class 1, whose errors are taken to be
uniform within its limits."""

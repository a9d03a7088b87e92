"""Five runs of Currin's function, and what kriging must make of them.

The kernel is the product Matérn 3/2 with fixed lengthscales and no nugget, on the unit square. The numbers
have nine significant digits, so compare them relatively. All arrays are float64, in BoTorch's shapes.
"""

import numpy as np

BOUNDS = np.array([[0.0, 0.0], [1.0, 1.0]])
X = np.array([[0.1, 0.2], [0.4, 0.9], [0.6, 0.1], [0.9, 0.6], [0.3, 0.5]])
Y = np.array([[10.4570317], [5.32018879], [11.0677772], [5.81580287], [8.44692886]])
LENGTHSCALE = np.array([0.5, 0.8])

BETA = 7.84082844
SIGMA2 = 8.55140769
LOO_ERROR = np.array([0.825284333, -2.05596688, 3.181827, -2.7680624, 0.263960671])
DISCREPANCY = 0.101691254

POINTS = np.array([[0.2, 0.8], [0.8, 0.3]])
PENDING = np.array([[0.9, 0.1]])

# One value for each of POINTS. Only PVIGF takes PENDING into account.
MEAN = np.array([6.62761909, 8.49100844])
VARIANCE = np.array([1.57761143, 1.16417707])
EIGF = np.array([3.28698542, 7.80391409])
VIGF = np.array([15.7646274, 33.6299348])
PVIGF = np.array([12.7500593, 15.1192479])

# Hierarchical kriging of the same five runs, over these runs of the low-fidelity Currin function.
LOW_X = np.array([[0.05, 0.7], [0.2, 0.1], [0.45, 0.4], [0.55, 0.8], [0.75, 0.3], [0.95, 0.9], [0.85, 0.05]])
HK_MEAN = np.array([4.90726565, 8.44719242])

# A row for each level, the low one first, and a column for each of POINTS.
MSE_HK = np.array([[1.98144908, 0.207113874], [0.138485541, 0.10105126]])
VIGF_HK = np.array([[9.20367291, 5.77518094], [0.132806685, 2.79628643]])

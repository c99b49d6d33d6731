import os

import torch
from hypothesis import settings

# The cases are small, and test processes run side by side.
torch.set_num_threads(1)
# Comparisons between calls must not depend on when a job came to repay its kernels.
os.environ["TORCH_QMIMO_COMPILE"] = "always"
settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")

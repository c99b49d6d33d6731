"""Torch's private names, and the public probes that stand in for some."""

import subprocess
import sys

import torch
from torch.autograd import forward_ad

from torch_qmimo.model.settings import can_read
from torch_qmimo.model.torch_private import forward_ad_active, private, transforms_active

WITHOUT_PRIVATE_NAMES = """
import torch, torch.utils._pytree, torch.utils.data._utils.collate
del torch.utils._pytree._register_namedtuple, torch.utils.data._utils.collate.default_collate_fn_map
del torch._C._DisableFuncTorch, torch._C._DisableTorchDispatch, torch._C._has_storage
import torch_qmimo as qm
h, system = qm.Scenario(antennas=4, users=2).sample(2)
assert qm.QRZF(system)(h).sum_rate.min() > 0
"""


def test_the_probes_see_each_mode():
    seen = []

    def look(x):
        seen.append((transforms_active(), forward_ad_active(), can_read(x)))
        return x.sum()

    x = torch.ones(1, 3)
    look(x)
    torch.func.grad(look)(x)
    torch.vmap(look)(x)
    torch.vmap(torch.func.grad(look))(x)
    with forward_ad.dual_level():
        look(x)
        with torch.inference_mode():
            look(x)
    plain, grad, vmap, dual = (
        (False, False, True),
        (True, False, True),
        (True, False, False),
        (False, True, True),
    )
    assert seen == [plain, grad, vmap, vmap, dual, dual]


def test_a_torch_without_the_private_names_still_solves():
    assert private("torch._gone.name", 3) == private("torch._C._gone", 3) == 3
    subprocess.run([sys.executable, "-c", WITHOUT_PRIVATE_NAMES], check=True)

"""Trains a graph network that chooses a precoder and its antennas, and draws it beside the baselines.

python -m scripts.examples.own_network
"""

import lightning
import torch
from torch import nn
from torch.utils.data import DataLoader

import torch_qmimo as qm

SCENARIO = qm.Scenario(antennas=16, users=4, dac_bits=4, adc_bits=8, cell_radius=500)


class GraphPrecoder(lightning.LightningModule):
    """Each pair of a user and an antenna is an edge, which hears the means over its user and its antenna."""

    def __init__(self, system: qm.System, width: int = 32) -> None:
        super().__init__()
        self.loss = qm.EfficiencyLoss(system)
        self.layers = nn.ModuleList(nn.Linear(3 * size, width) for size in (3, width, width))
        self.user_head, self.antenna_head = nn.Linear(width, 2), nn.Linear(width, 1)

    def design(self, h, system, watt_price):
        """The precoder `[B, N, K]` and the mask of antennas `[B, N]`."""
        h = h * (system.max_power / system.noise_power) ** 0.5
        price = torch.as_tensor(watt_price).to(h.real).view(-1, 1, 1).expand(h.shape)
        x = torch.stack([h.abs().log1p() - 2, h.abs() / h.abs().mean(-1, True) - 1, price.log1p() - 2], -1)
        for layer in self.layers:
            x = nn.functional.silu(layer(torch.cat([x, *(x.mean(i, True).expand_as(x) for i in (1, 2))], -1)))
        soft = (self.antenna_head(x.mean(1))[..., 0] + 2).sigmoid()
        drawn = soft > (torch.rand_like(soft) if self.training else 0.5)
        active = drawn + (soft - soft.detach())  # zeros and ones, with the gradient of `soft`
        # The beams are RZF's, with a learned weight and power for each user.
        weights, powers = (self.user_head(x.mean(2)) - 4).unbind(-1)
        a = h * (weights / 2).sigmoid()[..., None]
        beams = torch.linalg.solve(a * active[:, None] @ a.mH + torch.eye(h.shape[1], device=h.device), a).mH
        norms = (beams * active[..., None]).norm(dim=1, keepdim=True) + 1e-6
        shares = nn.functional.pad(powers, (0, 1)).log_softmax(-1)[:, None, :-1]  # the last is left unspent
        return beams / norms * (shares / 2).exp(), active

    def forward(self, h, system, watt_price=0.0):
        w, active = self.design(h, system, watt_price)
        return w * active[..., None]

    def training_step(self, h):
        price = (4.2 * torch.rand(len(h), device=h.device)).expm1()
        w, active = self.design(h, self.loss.system, price)
        return self.loss(h, w, active=active, watt_price=price)

    def configure_optimizers(self):
        optimizer = torch.optim.Adam(self.parameters())
        steps = self.trainer.estimated_stepping_batches
        schedule = torch.optim.lr_scheduler.OneCycleLR(optimizer, 0.01, total_steps=steps)
        return [optimizer], [{"scheduler": schedule, "interval": "step"}]


def run(steps: int = 3000, channels: int = 300, points: int = 9):
    lightning.seed_everything(0)
    h, system = SCENARIO.sample(64 * steps, seed=1)
    network = GraphPrecoder(system)
    trainer = lightning.Trainer(
        max_epochs=1, gradient_clip_val=1.0, devices=1, logger=False, enable_checkpointing=False
    )
    trainer.fit(network, DataLoader(h, batch_size=64))
    h, system = SCENARIO.sample(channels, seed=2)
    paper = qm.QGPIEEM(system, direction_tolerance=1e-8, rho=1e-4)
    methods = {"My network": network, "Scheduled RZF": "scheduled-rzf", "Q-GPI-EEM": paper}
    methods |= {"The layer": "unrolled", "MaxEE": "max-ee", "MaxRate": "max-rate"}
    return qm.frontier(methods, h, system, points=points)


if __name__ == "__main__":
    print(found := run())
    found.plot("A network of your own", width=5).savefig("own_network.png")

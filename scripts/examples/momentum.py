"""Adds momentum to the layer's direction step, learns its factor, and compares it with the plain layer."""

import lightning
import torch

import torch_qmimo as qm
from torch_qmimo.training import ChannelData, UnrolledTraining, Variation


class Momentum(qm.UnrolledQGPIEEM):
    def __init__(self, system, num_layers=8, **options):
        super().__init__(system, num_layers, **options)
        self.momentum = torch.nn.Parameter(torch.zeros(num_layers))

    def direction_step(self, state, parameters):
        last_move = state.v - state.memory.get("v", state.v)
        state.memory["v"] = state.v
        new = super().direction_step(state, parameters)
        return new.replace(v=new.v + self.momentum[state.index] * last_move)


def main(steps=400, channels=1000):
    h, system = qm.Scenario().sample(channels, seed=1)
    floor = 0.5 * qm.QGPISEM(system)(h).sum_rate
    data = ChannelData(variation=Variation(floor_probability=1, floor_range=(0.15, 0.85)), batch_size=64)
    for kind in (qm.UnrolledQGPIEEM, Momentum):
        model = UnrolledTraining(8, layer=kind, controller="scalars")
        quiet = {"logger": False, "enable_checkpointing": False, "limit_val_batches": 0}
        lightning.Trainer(accelerator="cpu", max_steps=steps, gradient_clip_val=0.3, **quiet).fit(model, data)
        with torch.no_grad():
            print(kind.__name__, model.layer.eval()(h, system=system, min_sum_rate=floor))
    print("momentum of each layer:", model.layer.momentum.detach())
    return model.layer


if __name__ == "__main__":
    main()

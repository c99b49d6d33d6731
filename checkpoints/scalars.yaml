# qmimo train --config checkpoints/scalars.yaml --out runs/scalars
version: 1
model:
  controller: scalars
  num_layers: 8
data:
  batch_size: 64
  variation: {floor_probability: 1, floor_range: [0.15, 0.85]}
trainer:
  max_epochs: 10
  enable_progress_bar: false

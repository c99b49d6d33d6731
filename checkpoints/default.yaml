# qmimo train --config checkpoints/default.yaml --out runs/default
version: 1
model:
  num_layers: 12
  learning_rate: 0.02
  floor_penalty: 15
data:
  seed: 1
  batch_size: 96
  steps_per_epoch: 500
  validation_batches: 16
  # {} is the paper's cell.
  scenarios:
    - {}
    - {}
    - {}
    - {dac_bits: "1..5", adc_bits: "6..12", angular_spread_deg: 10}
    - {dac_bits: 4, adc_bits: 8, fading: rayleigh}
    - {dac_bits: "3..8", adc_bits: "3..10", snr_db: 10, angular_spread_deg: 20}
    - {dac_bits: "3..6", adc_bits: 8, snr_db: 25, angular_spread_deg: 3}
  # Small arrays come more often, because they cost less.
  sizes: [[4, 4], [8, 2], [8, 8], [10, 4], [16, 2], [16, 4], [16, 8], [16, 16], [24, 6], [32, 4], [32, 8],
          [32, 8], [32, 8], [32, 12], [48, 8], [64, 2], [64, 8], [64, 16], [128, 4], [128, 12], [256, 2], [256, 8]]
  variation:
    power_offset_db: [-30, 22]
    static_probability: 0.35
    floor_probability: 0.4
trainer:
  max_epochs: 10

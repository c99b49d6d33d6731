# How far does the AQNM overstate each solver's sum SE with coarse DACs?
format_version: 1
title: "The AQNM against real DACs: N = 32, K = 8, 10-bit ADCs, P = 30 dBm, Gaussian symbols"
samples: 250
scenario: {adc_bits: 10}
methods:
  - max-ee
  - unrolled
  - qgpi-eem
  - {method: max-ee, label: "MaxEE at Q-GPI-EEM's SE", match_sum_rate: qgpi-eem}
  - qgpi-sem
  - rzf
measure: simulation
simulation: {symbols: 4096}
sweep:
  dac_bits: [1, 2, 3, 4, 5, 6]
  link:
    Lloyd-Max: {}
    Uniform: {simulation.quantizer: uniform}
    Lloyd-Max, one user, 10 W static: {users: 1, static_power: 10}
plot: {y: [overestimate_percent, measured_sum_rate, antennas_on], panels: link}

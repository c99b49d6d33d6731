# The AQNM against Lloyd-Max converters in other settings. Ideal converters show the estimator's own error.
format_version: 1
title: "The AQNM against real converters: N = 32, K = 8, P = 30 dBm unless stated"
samples: 250
methods:
  - max-ee
  - unrolled
  - qgpi-eem
  - {method: max-ee, label: "MaxEE at Q-GPI-EEM's SE", match_sum_rate: qgpi-eem}
  - qgpi-sem
  - rzf
measure: simulation
sweep:
  setting:
    ideal converters: {dac_bits: inf, adc_bits: inf}
    paper's bit ranges: {}
    paper's bit ranges, 50 dBm: {max_power_dbm: 50}
    1-bit DACs, 10-bit ADCs, 50 dBm: {dac_bits: 1, adc_bits: 10, max_power_dbm: 50}
    10-bit DACs, 1-bit ADCs: {dac_bits: 10, adc_bits: 1}
    paper's bit ranges, 16-QAM: {simulation.modulation: 16qam}

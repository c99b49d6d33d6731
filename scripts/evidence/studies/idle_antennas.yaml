# How many antennas should a station have, if one that is off still draws watts? One that is on draws 7 W.
format_version: 1
title: "MinPower at the station of TR 38.864: K = 8, 200 Mbit/s each"
samples: 40
scenario: {site: tr38.864, dac_bits: inf, adc_bits: inf, cell_radius: 700, largest_array: 128}
methods: [min-power]
options: {min_user_rate: 200}
rate_unit: Mbit/s
sweep:
  antennas: [12, 16, 24, 32, 48, 64, 96, 128]
  power_model.idle_antenna: [0, 0.2, 0.7, 2]
plot: {x: antennas, y: [power, antennas_on, floors_met]}

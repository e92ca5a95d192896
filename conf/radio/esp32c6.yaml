# @package _global_
# Espressif's ESP32-C6 on Wi-Fi 6, at 3.3 V. The tables are of the "ESP32-C6 Series Datasheet" v1.5.
# Assumed: access is scheduled, and the chip keeps up with its air rate.
channel: {carrier_ghz: 2.44}  # datasheet: 2.4 GHz only
uplink: {deadline_ms: auto}
round_deadline_s: auto
radio:
  bandwidth_hz: 20e6   # datasheet
  noise_figure_db: 7   # assumed; with sensitivities, it matters only to the pilots
  min_power_dbm: 2     # assumed
  max_power_dbm: 19.5  # datasheet, Table 6-2, at MCS 0; assumed for all, though MCS 9 has 16.5
  # Datasheet, Table 5-7: the line through 252 mA at 16.5 dBm and 300 mA at 19.5. Below, assumed.
  efficiency: 0.28
  transmit_circuit_w: 0.672
  receive_circuit_w: 0.257  # datasheet, Table 5-7: 78 mA
  sleep_w: 0.0012           # measured for ESP-IDF's guide: 0.368 mA, associated, at DTIM 3
  # The standard's times; ack_us includes the gap before it. The header is assumed.
  frame: {longest_us: 5484, preamble_us: 44, ack_us: 60, header_bytes: 40}
  # Datasheet, Table 6-4: MCS 0 to 9, at 10% frame errors.
  rates:
    - {mbps: 8.6, sensitivity_dbm: -93.8, delivery: 0.9}
    - {mbps: 17.2, sensitivity_dbm: -91.2, delivery: 0.9}
    - {mbps: 25.8, sensitivity_dbm: -88.4, delivery: 0.9}
    - {mbps: 34.4, sensitivity_dbm: -85.6, delivery: 0.9}
    - {mbps: 51.6, sensitivity_dbm: -82.2, delivery: 0.9}
    - {mbps: 68.8, sensitivity_dbm: -78.4, delivery: 0.9}
    - {mbps: 77.4, sensitivity_dbm: -76.6, delivery: 0.9}
    - {mbps: 86.0, sensitivity_dbm: -74.8, delivery: 0.9}
    - {mbps: 103.2, sensitivity_dbm: -71.0, delivery: 0.9}
    - {mbps: 114.7, sensitivity_dbm: -69.0, delivery: 0.9}

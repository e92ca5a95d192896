# @package _global_
# 5G NR, one layer, 100 MHz at 30 kHz spacing, with every slot given to the uplink (assumed).
# Links between machines are taken to work like the uplink (assumed).
channel: {carrier_ghz: 3.7}  # assumed: a campus band
uplink: {deadline_ms: auto}
round_deadline_s: auto
radio:
  bandwidth_hz: 100e6
  noise_figure_db: 7  # assumed
  min_power_dbm: -40  # 3GPP's range for a handset
  max_power_dbm: 23
  # TR 38.840's relative draws (250 at 0 dBm, 700 at 23 dBm, 300 receiving, 1 in deep sleep),
  # at an assumed 2 mW for each unit.
  efficiency: 0.22
  transmit_circuit_w: 0.495
  receive_circuit_w: 0.6
  sleep_w: 0.002
  # A frame is a slot. Its header is assumed, and HARQ's feedback takes no airtime.
  frame: {longest_us: 500, slot_us: 500, header_bytes: 10}
  # TS 38.214's efficiencies times 84.4 Msymbol/s: 273 resource blocks, less 8% of overhead.
  # The SNRs are those of 10% block errors in ns-3 5G-LENA's tables.
  rates:
    - {mbps: 19.8, snr_db: -1.0, delivery: 0.9}
    - {mbps: 50.8, snr_db: 2.0, delivery: 0.9}
    - {mbps: 111.9, snr_db: 5.6, delivery: 0.9}
    - {mbps: 161.5, snr_db: 8.5, delivery: 0.9}
    - {mbps: 216.9, snr_db: 10.8, delivery: 0.9}
    - {mbps: 329.3, snr_db: 15.8, delivery: 0.9}
    - {mbps: 450.0, snr_db: 20.8, delivery: 0.9}
    - {mbps: 525.5, snr_db: 23.4, delivery: 0.9}
    - {mbps: 625.0, snr_db: 27.1, delivery: 0.9}

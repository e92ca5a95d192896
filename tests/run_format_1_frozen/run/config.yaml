format_version: 1
run:
  id: defb3382bc1f55f5
  runtime: simulation
  relayfl: 0.1.0
  payload_bits: 4288
  update_bits: 4288
seed: 0
rounds: 4
target_accuracy: null
out: run
json: false
draw: null
round: 1
file_encoding: null
round_deadline_s: 0.12
network:
  nodes: 3
  candidates: null
  layout: layout.csv
  length_m: 100.0
  width_m: 100.0
channel:
  name: measured
  carrier_ghz: 10.0
  shadowing_db: null
  rician_k_db: 7.0
  correlation: 0.0
  file: links.k7
  server: hub
  tx_power_dbm: 0.0
radio:
  max_power_dbm: 23.0
  bandwidth_hz: 100000000.0
  noise_dbm_per_hz: -174.0
  noise_figure_db: 0.0
  efficiency: 1.0
  transmit_circuit_w: 0.0
  receive_circuit_w: 0.0
  max_rate_bps_hz: null
uplink:
  deadline_ms: 4.0
  payload_bits: model
  packet_loss: false
  fade_margin_db: 0.0
downlink:
  rate_bps_hz: 2.0
csi:
  pilots: null
  pilot_power_dbm: null
  pilot_energy: false
  age_rounds: 0
cpu:
  max_hz: 2000000000.0
  capacitance: 1.0e-28
  min_cycles_per_sample: 10000.0
  max_cycles_per_sample: 20000.0
battery:
  capacity_j: null
stragglers:
  mean_delay_ms: 0.0
  guard_ms: 0.0
  late: drop
  discount: 0.5
scheduler:
  name: optimal
  function: null
  search: ternary
  power: exact
  spca_tolerance: 0.0001
  spca_iterations: 50
  ris_elements: 64
  gap: 0.003
  battery_weight: 0.0
  age_weight: 0.0
data:
  name: fashion_mnist
  function: tests/run_format_1_frozen/own.py:data
  folder: null
  split: labels
  labels_per_node: 2
  dirichlet_alpha: 0.5
  min_samples: 20
  max_samples: 40
  image_size_px: 32
model:
  function: tests/run_format_1_frozen/own.py:model
  args: {}
  conv1: 16
  conv2: 32
  hidden: 64
  dropout: 0.25
train:
  learning_rate: 0.01
  batch_size: 32
  epochs: 3
  proximal_mu: 0.0
  precision: fp32
  device: auto
compression:
  method: topk
  topk_fraction: 0.2
server:
  optimizer: momentum
  learning_rate: null
  momentum: 0.9
runtime:
  workers: null
  ray_address: null
  start_timeout_s: 180.0
  reply_timeout_s: 120.0
  child_timeout_s: 30.0
report:
  compare: true
  tensorboard: false

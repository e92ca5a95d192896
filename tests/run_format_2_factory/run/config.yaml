format_version: 2
run:
  id: 1538face6e016b1d
  runtime: simulation
  relayfl: 0.1.0
  payload_bits: 296
  update_bits: 296
  task: classification
  initial_loss: 0.7690578699111938
seed: 0
rounds: 3
target_accuracy: null
out: tests/run_format_2_factory/run
json: false
draw: null
round: 1
file_encoding: null
round_deadline_s: auto
network:
  nodes: 3
  candidates: null
  layout: layout.csv
  length_m: 100.0
  width_m: 100.0
  selection: random
  relays: null
channel:
  name: inf_dl
  carrier_ghz: 10.0
  shadowing_db: null
  rician_k_db: 7.0
  correlation: 0.99
  file: null
  server: ES
  tx_power_dbm: null
  min_pdr: 0.0
  shadowing_correlation_m: 10.0
  delay_spread_ns: 55.0
  hall: inf_dl
radio:
  max_power_dbm: 23.0
  bandwidth_hz: 100000000.0
  noise_dbm_per_hz: -174.0
  noise_figure_db: 7.0
  efficiency: 0.4
  transmit_circuit_w: 0.1
  receive_circuit_w: 0.1
  max_rate_bps_hz: 7.4
  sleep_w: 0.001
  min_power_dbm: null
  rates: []
  frame:
    payload_bytes: null
    longest_us: null
    header_bytes: 0
    preamble_us: 0.0
    ack_us: 0.0
    slot_us: null
uplink:
  deadline_ms: auto
  payload_bits: model
  packet_loss: true
  fade_margin_db: 3.0
  relay_overhead: true
downlink:
  rate_bps_hz: 2.0
csi:
  pilots: 10
  pilot_power_dbm: null
  pilot_energy: true
  age_rounds: 1
cpu:
  max_hz: 2000000000.0
  capacitance: 1.0e-28
  min_cycles_per_sample: 10000.0
  max_cycles_per_sample: 20000.0
  flops_per_cycle: 8.0
  static_w: 0.1
  min_hz: 200000000.0
  samples_per_s: null
  power_w: null
battery:
  capacity_j: 1000.0
stragglers:
  mean_delay_ms: 0.0
  guard_ms: 100.0
  late: defer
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
  max_hops: 2
  objective: uplink
data:
  name: fashion_mnist
  function: tests/run_format_2_factory/own.py:data
  folder: null
  split: labels
  labels_per_node: 2
  dirichlet_alpha: 0.5
  min_samples: 10
  max_samples: 30
  image_size_px: 32
  target: null
  ignore: []
  window: 1
  test_fraction: 0.2
model:
  function: tests/run_format_2_factory/own.py:model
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
  task: auto
  loss: null
  optimizer: sgd
  momentum: 0.0
  weight_decay: 0.0
compression:
  method: int4
  topk_fraction: 0.05
server:
  optimizer: average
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
origin:
  working_folder: null
  data_digest: 71a75c37e5e84a83a1f73dd84680bc3179b4a0e587c3ad3f175ad1b451299c26
  model_digest: d936a1ebc8d93ab8bc99705eede947d2817a57b1764aa595a680870b3eba5b90

# @package _global_
# Our recipe for tables of sensor readings. docs/your-tables.md says how it was chosen.
defaults:
  - override /scheduler: optimal  # the paper's SPCA would take longer than the training
rounds: 160
data: {name: tables, window: 16}
train: {steps: 10, learning_rate: 0.02, balance: 0.5}
server: {optimizer: adam, learning_rate: 0.02}
report: {compare: false}

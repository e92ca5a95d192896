# Raspberry Pi 4, the whole board, with PyTorch on its CPU. docs/hardware.md names the sources.
name: pi4
# Fitted to published training times, together with pi5.yaml.
batch_s: 0.0059
flops_per_s: 33.5e9
map_values_per_s: 15.7e6
weights_per_s: 13.0e6
power_w: 4.45       # measured in training: 4.4 to 4.5
idle_w: 2.2         # measured: 2.0 to 2.4, and 1.6 on another board
memory_bytes: 8e9   # the largest model; there are smaller ones
error_factor: 1.5

# Raspberry Pi 5, the whole board, with PyTorch on its CPU. docs/hardware.md names the sources.
name: pi5
# 1.82 times a Pi 4's speed, fitted to large image models. The same is assumed for small ones.
batch_s: 0.0032
flops_per_s: 61.0e9
map_values_per_s: 28.5e6
weights_per_s: 23.7e6
power_w: 9.7        # measured under load, not in training: 9.7 to 13.8
idle_w: 2.8         # measured
memory_bytes: 8e9   # of the board that was timed
error_factor: 2

# @package _global_
# A round's uplink energy against the number of pilots; null is perfect CSI.
defaults:
  - override /channel: inf_los
  - _self_
study:
  name: csi
  schemes: [paper, optimal]
  keys: [csi.pilots]
  values: [1, 5, 10, 20, null]
  draws: ${sized:300,6}
channel: {shadowing_db: 7}
scheduler: {power: exact}

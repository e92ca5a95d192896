defaults: [run, _self_]

calibrate:
  name: calibrated  # of the file, and so of the option in cpu=
  seconds: 10       # of training

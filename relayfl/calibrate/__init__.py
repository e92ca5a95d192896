"""`relayfl calibrate`: measure the device that this runs on."""

name: fixed_threshold

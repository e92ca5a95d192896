name: random_relays

"""Play runs on Flower's simulation runtime, which one run or many can share."""

"""`relayfl tune` finds the recipe that reaches the target on the least energy."""

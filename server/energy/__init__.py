"""What each node spends in a round: on sending, listening, computing and waiting."""

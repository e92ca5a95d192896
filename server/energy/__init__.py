"""This package accounts for what each node spends on sending, listening, computing and waiting."""

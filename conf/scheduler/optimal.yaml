name: optimal
power: exact

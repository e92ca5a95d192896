name: no_aggregation

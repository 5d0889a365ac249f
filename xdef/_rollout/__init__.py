"""Runs ensemble forecasts: in memory, as a dask graph, or into a store.

To follow one forecast, read the modules in this order:

1. `planning` checks the user's arguments and turns them into a `job`.
2. `binding` and `initial_conditions` find the forecaster's fields in the data, and read them.
3. `execution` runs the job in memory, or hands it to `cluster` (lazy) or `stored` (to a store).
4. `runner` computes one block of members, and its `writer` writes them to the result.
5. `loop` is the only rollout loop. It sees every kind of forecaster as a `stepper`.

A store tells whose forecast it holds by its `identity`.
"""

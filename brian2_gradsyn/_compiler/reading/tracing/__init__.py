"""Read a ``network_operation`` whose function is array arithmetic, as ``run_regularly`` code and sums."""

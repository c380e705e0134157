"""From a description to the program of one time step, with gated or with Brian2's spikes."""

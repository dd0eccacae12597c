"""One graph on several MPI ranks. Each runs the one master on its own blocks, and mirrors its neighbours' ports."""

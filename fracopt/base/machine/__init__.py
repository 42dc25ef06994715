"""What a job needs of its machine: libraries, a compiler, a cache, memory and signals."""

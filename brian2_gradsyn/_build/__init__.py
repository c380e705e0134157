"""The C++ compiler, and the cache of built libraries."""

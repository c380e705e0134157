"""From a program to the C++ files of its library."""

"""The front ends that came before `Model`, and the files that they write."""

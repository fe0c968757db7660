"""The named methods of `ivp` and `bvp`: their keys, the measuring of their error, and their report."""

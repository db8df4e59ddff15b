"""The procedures of Molchanov and Zuyev, written to be read beside their pseudocode.

Users call them as `go_steep` and `go_renorm`, whose arguments are read in `measures/procedures.py`.
"""

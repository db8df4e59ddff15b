"""All that the book teaches. It needs only `support` and `constraints`. Read it in this order:

What a problem is
    measure, functional, losses, composite, sums, functionals
What an answer is
    result, gap
How one is found
    options, budget, newton, paper/
What may be claimed for it
    verdict, loop
"""

"""The certified search for many traits at once.

A bound's Cholesky factor does not depend on the trait. So the genome is cut into `segments`, and a *box* gives
each locus one of them. Each box is factored once, and swept over all traits in vector lanes. The few traits whose
bound beats their best model go down into the box, where one locus after another is fixed at its grid points; there
the lanes hold the points. A model that passes the last bound is fitted by `least_squares`, as in any other search.

    certifier, rounds     the calls, and their rounds of tasks
    effort                how long they will take
    segments, cones       the pieces of the genome, and what tightens a bound on them
    order                 the boxes, in a fixed but scattered order
    descent               the task, and its way through the boxes and their nodes
    records, tables       what a task reads and writes, and how that is built
    matrices, sweeps      a node's matrix; its factor and its bound for each trait
"""

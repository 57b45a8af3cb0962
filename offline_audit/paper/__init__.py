"""The examples and experiments of Zuo, Tang, Lee and Cai, "On Competitiveness of Dynamic Replication for
Distributed Data Access", run on the product's own policies and optimum.
"""

# The storage rates of ten sites in its section 6.
RATE_SETS = (
    (1.0,) * 10,
    (1, 1.1, 1.2, 1.3, 1.3, 1.4, 1.5, 1.7, 2.1, 2.3),
    (1, 1.1, 1.2, 1.5, 1.6, 2.1, 2.3, 2.7, 3.1, 4),
    (1, 1.1, 1.2, 1.3, 1.5, 2.1, 3, 6, 10, 15),
)

"""Times saddlenet beside its peers, and checks that the answers agree. `make bench` runs it."""

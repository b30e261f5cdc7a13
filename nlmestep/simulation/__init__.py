"""$SIMULATION: the code run with ICALL=4 on random etas and epsilons."""

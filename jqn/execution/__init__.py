"""How a problem runs on this machine: the plan, and each way to carry it out."""

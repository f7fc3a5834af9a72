"""How the package sits on torch and the machine: compiling, threads, devices, random numbers and autograd."""

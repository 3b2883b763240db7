"""The rotation probe for diagonal Hamiltonians: which way has the target turned?"""

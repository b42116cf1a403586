"""The proofs of `verify --exact`, in ball arithmetic. Importing these modules needs python-flint."""
